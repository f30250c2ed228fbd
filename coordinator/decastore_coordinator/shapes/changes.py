"""Changes the descriptor: the upgrade to format 2, and the beginning and the end of a reshape.

Each change is one transaction, and is then sent to the nodes before it is acknowledged. None moves
any data. Between the beginning and the end, clients rewrite the objects one by one.
"""

import asyncio
from collections import Counter
from collections.abc import Collection
from functools import partial

from msgspec.structs import replace

from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.nodes.node_map import NodeMap
from decastore_coordinator.recovery.progress import recovery_progress
from decastore_coordinator.shapes import descriptors, fit
from decastore_coordinator.shapes.stale import any_stale, with_shape
from decastore_coordinator.state import State
from decastore_coordinator.status import probes
from decastore_protocol.api import shapes as api
from decastore_protocol.errors import Conflict, NeedsUpgrade
from decastore_protocol.formats.descriptor import MAX_FORMER_SHAPES, Descriptor
from decastore_protocol.net.transport import Nothing
from decastore_protocol.phrases import listed, named_are
from decastore_protocol.runtime import wall_clock
from decastore_protocol.shape_design import with_outage_profile


async def get_shape(state: State, _: Nothing) -> api.StoreShape:
    descriptor, node_map = await state.descriptors.refresh(), await state.membership.node_map()
    members = (node.member for node in node_map if node.member.role == "active")
    nodes = Counter(member.cluster for member in members if not member.out)
    return api.StoreShape(descriptor, dict(nodes))


async def upgrade(state: State, _: Nothing) -> api.StoreShape:
    known = await state.descriptors.refresh()
    if known.format == 1:
        await _require_no_recovery(state)
        await _require_current_servers(state)
        shape = await asyncio.to_thread(with_outage_profile, known.shape)
        await state.catalog.transact(
            partial(descriptors.learn, found=Descriptor(known.store, 1, shape))
        )
    elif known.spares_v1_objects:
        await _require_no_recovery(state)
        await _replace(state, known, replace(known, spares_v1_objects=False))
    await _publish(state)
    return await get_shape(state, Nothing())


async def change_shape(state: State, request: api.ChangeShape) -> api.ShapeChange:
    known = await state.descriptors.refresh()
    if known.format == 1:
        raise NeedsUpgrade.to("change its shape")
    await _require_no_recovery(state)
    node_map = await state.membership.probe()
    await state.registry.exchange()
    require_current_nodes(state, node_map)
    if len({*known.shapes} - {request.shape}) > MAX_FORMER_SHAPES:
        raise Conflict("Too many reshapes are unfinished. Finish them with: decastore reshape")
    change = await fit.assess(state, with_shape(known, request.shape), request.workload, node_map)
    if not request.dry_run:
        if request.shape != known.shape and request.epoch != known.epoch:
            raise _changed_meanwhile()
        proposed = with_shape(known, request.shape)
        if (proposed := replace(proposed, rate=request.rate if proposed.former else None)) != known:
            await _replace(state, known, proposed)
        await _publish(state)
        await _retire_lost_clusters(state, set(known.clusters) - set(request.shape.clusters))
    return change


async def end_reshape(state: State, _: Nothing) -> api.ReshapeEnded:
    known = await state.descriptors.refresh()
    await state.registry.require_vouched_for()
    if await recovery_progress(state) or await any_stale(state):
        return api.ReshapeEnded(finished=False)
    if known.former:
        await _retire_lost_clusters(state, set(known.clusters) - set(known.shape.clusters))
        await _replace(state, known, replace(known, former=(), rate=None))
        await _publish(state)
    return api.ReshapeEnded(finished=True)


def require_current_nodes(state: State, node_map: NodeMap) -> None:
    if names := state.registry.first_release(node_map):
        raise Conflict(
            f"{named_are('Node', names)} of the first release, which cannot keep the records of "
            "format 2. Nothing was changed. Restart every node with this release, and try again."
        )


async def _require_current_servers(state: State) -> None:
    """Raises Conflict unless every node and coordinator is known to understand format 2."""
    node_map = await state.membership.probe()
    await state.registry.exchange(retry_now=True)
    require_current_nodes(state, node_map)
    urls = probes.coordinator_urls(node_map)
    if len(urls) > 1:
        peers = await state.monitor.probes.peers(state.nodes.transport, state.signer, urls, 0)
        if old := [peer.url for peer in peers if peer.up and not peer.report]:
            raise Conflict(
                f"A coordinator of the first release is running at {listed(old)}, and would stop "
                "serving. Nothing was changed. Restart it with this release, and try again."
            )


async def _require_no_recovery(state: State) -> None:
    await state.registry.require_vouched_for()
    if progress := await recovery_progress(state):
        raise Conflict(f"The store cannot be changed during a recovery. {progress.note}")


async def _replace(state: State, known: Descriptor, new: Descriptor) -> None:
    # With the time in it, the epoch also outranks any that a lost catalog had issued.
    new = replace(new, epoch=max(known.epoch + 1, int(wall_clock.now() * 1e6)))

    async def attempt(transaction: Transaction) -> None:
        store = await transaction.get(schema.STORE, "")
        if store is None or not store.is_same(state.store):
            raise _changed_meanwhile()
        stored = await descriptors.load(transaction, store.charter)
        if stored == known:
            descriptors.save(transaction, store, new)
        elif replace(stored, epoch=new.epoch) != new:  # Unless another has made the same change.
            raise _changed_meanwhile()

    await state.catalog.transact(attempt)


async def _publish(state: State) -> None:
    await state.descriptors.refresh()
    await state.registry.exchange(retry_now=True)


async def _retire_lost_clusters(state: State, leaving: Collection[str]) -> None:
    """Gives up the nodes of each leaving cluster that is down, so that nothing waits for them.

    Should they return before the reshape has ended, they are taken back, and read from.
    """
    node_map = await state.membership.node_map()
    for cluster in leaving:
        nodes = node_map.in_cluster(cluster)
        for node in () if any(node.up for node in nodes) else nodes:
            await state.membership.update_member(node.member.id, partial(replace, replaced=True))
    await state.registry.exchange()


def _changed_meanwhile() -> Conflict:
    return Conflict("The store's shape has just been changed. See it with: decastore status")


ENDPOINTS: Endpoints = (
    Endpoint(api.GET_SHAPE, get_shape),
    Endpoint(api.UPGRADE, upgrade),
    Endpoint(api.CHANGE_SHAPE, change_shape),
    Endpoint(api.END_RESHAPE, end_reshape),
)
