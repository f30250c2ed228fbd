"""Writes commit records to the nodes, so that the catalog can be rebuilt from the nodes alone.

A shard cannot say whether its upload was ever committed, or was deleted later. So after a commit
the coordinator sends some nodes a *seal*, which is a copy of the version's manifest. After a delete
it sends them a *tombstone*, which is the same record marked as deleted. In a rebuild one tombstone
outranks every seal of its version, and the sequence numbers decide between versions of one key.

**Who holds them.** Each cluster has one *keeper* for a version: the node that holds the first
position of that cluster's color in the version's first segment. The record thus survives as long as
any one cluster does, and its holders follow from the placement without being stored.

Versions that share a blob therefore share their keepers, and their records travel together.

**When they are written.** The catalog's transaction comes first, then the records, and the client
is answered last. So no node has a seal for a version that was not committed, and no put or delete
is acknowledged unless some node has its record.

**When a keeper misses one.** For a seal, the keeper's position in the first stripe is recorded as
missing. An ordinary repair then stores that chunk, and the seal is sent after it, so seals need no
repair mechanism of their own. A tombstone that was missed is made by gc from the keeper's seal.

Meanwhile another node of the keeper's cluster is given the record, as a stand-in. So is a node of
any cluster that the version's profile lacks, because it was put during an outage or before a
reshape. Thus every cluster that has a working node knows of every put and delete, which is what
lets a recovery serve before it has heard from all members. gc drops a stand-in's seal once all the
keepers have theirs.
"""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable, Collection, Iterable, Sequence
from contextlib import suppress

from decastore_coordinator.catalog.schema import SEGMENTS, UNANNOUNCED, Mark, Member
from decastore_coordinator.encryption import hidden_seals
from decastore_coordinator.nodes.calls import STALL_S
from decastore_coordinator.nodes.node_map import NodeMap
from decastore_coordinator.objects.blobs import users_of
from decastore_coordinator.repair import damage
from decastore_coordinator.repair.holdings import segment_key
from decastore_coordinator.state import State
from decastore_protocol.api.coordinator import Damage
from decastore_protocol.api.node import PUT_SEAL, PUT_SEALS, PutSeal, PutSeals
from decastore_protocol.errors import Unreachable
from decastore_protocol.formats.encoding import in_requests
from decastore_protocol.formats.records import Manifest, Profile, Seal, Segment, SegmentName
from decastore_protocol.grants import ANY_VERSION
from decastore_protocol.runtime.tasks import for_each, together

Orders = tuple[PutSeal, ...]

BLOBS_AT_ONCE = 16
DOUBTFUL_STALL_S = 1.0
"""A shorter timeout, for stand-ins and for a keeper that has already failed to take its shard."""
STALL_PER_SEAL_S = 0.005
"""Added for each seal of a batch, so that a busy node is not taken for a dead one."""
STAND_IN_WAIT_S = 2.0
"""How long a put or a delete looks for a node to stand in for one keeper."""


def keeper_positions(profile: Profile) -> list[int]:
    """Returns the first position of each color. The nodes that hold those are the keepers."""
    return [profile.colors.index(color) for color in sorted(set(profile.colors))]


async def keepers_of(state: State, segment: Segment) -> dict[int, str]:
    """Returns each keeper's node id by its position. `segment` must be the version's first."""
    placement = await state.layouts.placement(segment.placement)
    profile = await state.layouts.profile(placement.profile)
    return {position: placement.nodes[position] for position in keeper_positions(profile)}


async def announce_commits(state: State, manifests: Iterable[Manifest]) -> tuple[str, ...]:
    """Sends seals to every cluster, and returns the names of the keepers that missed some.

    Raises Unreachable if some seal was taken by no node at all.
    """
    lacking, untold = await send_seals(state, manifests)
    if untold:
        raise Unreachable("The object is committed, but no node could be told so.")
    return lacking


async def send_seals(
    state: State, manifests: Iterable[Manifest]
) -> tuple[tuple[str, ...], set[str]]:
    """Like `announce_commits`, but also returns the versions that no node took, and goes on."""
    lacking: dict[str, None] = {}

    async def send(segment: Segment, orders: Orders) -> bool:
        keepers, node_map = await keepers_of(state, segment), await state.membership.node_map()
        missed, told = await _send_to_every_cluster(state, node_map, segment, orders)
        # A small object has only the keepers' positions, and would seem lost without them all.
        if told and not keepers.keys() <= {*missed, *segment.stripes[0].missing}:
            await damage.note(state, Damage(segment.name, segment.placement, 0, missed))
        nodes = filter(None, (node_map.nodes.get(keepers[position]) for position in missed))
        lacking.update(dict.fromkeys(node.member.name for node in nodes))
        return told

    sealable, keyless = split_by_key(state, manifests)
    untold = await _send_runs(state, sealable, send)
    return tuple(lacking), untold | keyless


async def announce_deletes(state: State, manifests: Iterable[Manifest]) -> None:
    """Sends tombstones to every cluster. Raises Unreachable if some was taken by no node.

    One is enough, since it outranks every seal. gc later buries the seals of keepers that missed
    it.
    """

    async def send(segment: Segment, orders: Orders) -> bool:
        node_map = await state.membership.node_map()
        return (await _send_to_every_cluster(state, node_map, segment, orders))[1]

    if await _send_runs(state, manifests, send, deleted=True):
        raise Unreachable(
            "The object is deleted, but no node could be told so, and it would return if the "
            "catalog were lost. When nodes are back, run: decastore gc"
        )


async def reseal(state: State, manifests: Sequence[Manifest]) -> list[Manifest]:
    """Sends seals to their keepers again, and returns the manifests that all of those took."""
    taken: list[Manifest] = []
    by_version = {manifest.version: manifest for manifest in manifests}

    async def send(segment: Segment, orders: Orders) -> bool:
        keepers, node_map = await keepers_of(state, segment), await state.membership.node_map()
        if not await _send_to_keepers(state, node_map, keepers, orders):
            taken.extend(by_version[order.seal.manifest.version] for order in orders)
        return True

    await _send_runs(state, split_by_key(state, manifests)[0], send)
    return taken


async def _send_runs(
    state: State,
    manifests: Iterable[Manifest],
    send: Callable[[Segment, Orders], Awaitable[bool]],
    *,
    deleted: bool = False,
) -> set[str]:
    """Calls `send` for each run of records with the same keepers. Returns those that failed."""
    by_segment: dict[SegmentName, list[PutSeal]] = defaultdict(list)
    for manifest in manifests:
        seal = await seal_of(state, manifest, deleted=deleted)
        by_segment[manifest.first_segment].append(PutSeal(seal, deleted))
    failed: set[str] = set()

    async def send_all(name: SegmentName) -> None:
        if segment := await state.catalog.get(SEGMENTS, segment_key(name)):
            for run in in_requests(by_segment[name]):
                if not await send(segment, run):
                    failed.update(order.seal.manifest.version for order in run)

    await for_each(by_segment, send_all, min(len(by_segment), BLOBS_AT_ONCE))
    return failed


async def _send_to_every_cluster(
    state: State, node_map: NodeMap, segment: Segment, orders: Orders
) -> tuple[tuple[int, ...], bool]:
    """Sends records to each keeper, and to a stand-in for each keeper that does not take them.

    Returns the positions of the keepers that did not take them, and whether any node did.
    """
    await state.registry.note_change()
    keepers = await keepers_of(state, segment)
    profile = await state.layouts.profile(
        (await state.layouts.placement(segment.placement)).profile
    )

    async def stood_in(cluster: str) -> bool:
        others = [
            node
            for node in node_map.in_cluster(cluster)
            if node.up and node.in_service and node.member.id not in keepers.values()
        ]
        others.sort(key=lambda node: (not node.writable, node.slow))
        with suppress(TimeoutError):
            async with asyncio.timeout(STAND_IN_WAIT_S + len(orders) * STALL_PER_SEAL_S):
                for node in others:
                    if await put_seals(state, node.member, orders, DOUBTFUL_STALL_S):
                        return True
        return False

    missed = await _send_to_keepers(
        state, node_map, keepers, orders, doubtful=segment.stripes[0].missing
    )
    without_keeper = [name for name in state.shape.clusters if name not in profile.clusters]
    stand_ins = await together(map(stood_in, [*map(profile.cluster_of, missed), *without_keeper]))
    return missed, len(missed) < len(keepers) or any(stand_ins)


async def follow_chunks(state: State, name: SegmentName, positions: Collection[int]) -> None:
    """Sends their seals to the keepers among `positions`, which a repair has just stored.

    `positions` are in the first stripe of the segment `name`. Nothing is sent unless that is some
    version's first segment. A keeper that misses a seal has its position marked as missing again.
    """

    async def send(segment: Segment, orders: Orders) -> bool:
        keepers = {
            p: node for p, node in (await keepers_of(state, segment)).items() if p in positions
        }
        missed = await _send_to_keepers(state, await state.membership.node_map(), keepers, orders)
        await damage.note(state, Damage(name, segment.placement, 0, missed))
        return True

    async for users in users_of(state.catalog, name.version):
        first_here = (user for user in users if user.first_segment == name)
        sealable, keyless = split_by_key(state, first_here)
        if keyless:  # gc sends their seals once the key is back.
            await state.catalog.put(UNANNOUNCED, f"{name.version}/repair", Mark())
        await _send_runs(state, sealable, send)


def split_by_key(state: State, manifests: Iterable[Manifest]) -> tuple[list[Manifest], set[str]]:
    """Returns those that can be sealed, and the versions that need a store key which is missing."""
    sealable, keyless = list[Manifest](), set[str]()
    for manifest in manifests:
        if hidden_seals.lacks_key_for(state, manifest):
            keyless.add(manifest.version)
        else:
            sealable.append(manifest)
    return sealable, keyless


async def seal_of(state: State, manifest: Manifest, *, deleted: bool = False) -> Seal:
    """A seal carries the profiles that a rebuild cannot find in the charter."""
    charter = state.store.charter
    profiles = [await state.layouts.profile(each) for each in manifest.profiles]
    others = tuple(each for each in profiles if each not in (charter.coded, charter.small))
    return await hidden_seals.hide(state, Seal(charter.id, manifest, others), deleted=deleted)


async def _send_to_keepers(
    state: State,
    node_map: NodeMap,
    keepers: dict[int, str],
    orders: Orders,
    doubtful: Collection[int] = (),
) -> tuple[int, ...]:
    """Sends records to the keepers, and returns the positions of those that did not take them."""

    async def took(position: int) -> bool:
        if not node_map.is_up(node_id := keepers[position]):
            return False
        stall_s = DOUBTFUL_STALL_S if position in doubtful else STALL_S
        return await put_seals(state, node_map.nodes[node_id].member, orders, stall_s)

    answers = await together(map(took, keepers))
    return tuple(position for position, taken in zip(keepers, answers, strict=True) if not taken)


async def put_seals(state: State, node: Member, orders: Orders, stall_s: float = STALL_S) -> bool:
    """Returns whether the node took them all."""
    if len(orders) > 1:  # Only versions that share a blob come together, so this is format 2.
        stall_s += len(orders) * STALL_PER_SEAL_S
        answer = await state.nodes.attempt(node, PUT_SEALS, PutSeals(orders), ANY_VERSION, stall_s)
    else:
        version = orders[0].seal.manifest.version
        answer = await state.nodes.attempt(node, PUT_SEAL, orders[0], version, stall_s)
    return answer is not None
