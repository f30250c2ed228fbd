"""Writes commit records to the nodes, so that the catalog can be rebuilt from the nodes alone.

A shard cannot say whether its upload was ever committed, or was deleted later. So after a commit
the coordinator sends some nodes a *seal*, which is a copy of the version's manifest. After a delete
it sends them a *tombstone*, which is the same record marked as deleted. In a rebuild one tombstone
outranks every seal of its version, and the sequence numbers decide between versions of one key.

**Who holds them.** Each cluster has one *keeper* for a version: the node that holds the first
position of that cluster's color in the version's first segment. The record thus survives as long as
any one cluster does, and its holders follow from the placement without being stored.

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
from collections.abc import Collection
from contextlib import suppress

from decastore_coordinator.catalog.schema import MANIFESTS, SEGMENTS, UNSEALED, Member
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.nodes.calls import STALL_S
from decastore_coordinator.nodes.node_map import NodeMap
from decastore_coordinator.objects.blobs import manifest_using
from decastore_coordinator.repair import damage
from decastore_coordinator.repair.holdings import segment_key
from decastore_coordinator.state import State
from decastore_protocol.api.coordinator import Damage
from decastore_protocol.api.maintenance import CHECK_SEALS, CheckSeals, SealFindings
from decastore_protocol.api.node import PUT_SEAL, READ_SEAL, PutSeal, SealName
from decastore_protocol.api.reports import Finding, Flaw
from decastore_protocol.errors import NoSpace, Unreachable
from decastore_protocol.formats.records import Manifest, Profile, Seal, Segment, SegmentName
from decastore_protocol.runtime.tasks import for_each, together

CHECKS_AT_ONCE = 8
DOUBTFUL_STALL_S = 1.0
"""A shorter timeout, for stand-ins and for a keeper that has already failed to take its shard."""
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


async def announce_commit(state: State, manifest: Manifest) -> tuple[str, ...]:
    """Sends a version's seal to every cluster, and returns the names of the keepers that missed it.

    Raises Unreachable if no node at all took the seal.
    """
    segment = await _first_segment(state, manifest)
    if segment is None:
        return ()
    keepers, node_map = await keepers_of(state, segment), await state.membership.node_map()
    order = PutSeal(await _seal_of(state, manifest))
    missed, told = await _send_to_every_cluster(state, node_map, segment, order)
    if not told:
        raise Unreachable("The object is committed, but no node could be told so.")
    # A small object has only the keepers' positions. With all marked missing, it would seem lost.
    if not keepers.keys() <= {*missed, *segment.stripes[0].missing}:
        await damage.note(state, Damage(segment.name, segment.placement, 0, missed))
    return tuple(
        node_map.nodes[keepers[p]].member.name for p in missed if keepers[p] in node_map.nodes
    )


async def note_sealed(state: State, overwritten: str) -> None:
    """Remove an overwrite's mark. If that fails, gc sends its seals once more and tries again."""
    with suppress(Unreachable, NoSpace):
        await state.catalog.delete(UNSEALED, overwritten)


async def seal_interrupted_overwrites(state: State) -> None:
    """Send the seals of overwrites whose coordinator died between the commit and the nodes.

    gc does this before it touches the versions that they replaced. Otherwise a loss of the catalog
    would find the old version buried and the new one unsealed, and the key would have neither.
    """
    if not any(node.up for node in await state.membership.node_map()):
        return
    async for overwritten, mark in state.catalog.walk(UNSEALED):
        if manifest := await state.catalog.get(MANIFESTS, mark.successor):
            with suppress(Unreachable):  # With every disk full, gc must still be able to make room.
                await announce_commit(state, manifest)
        await note_sealed(state, overwritten)


async def announce_delete(state: State, manifest: Manifest) -> None:
    """Sends a version's tombstone to every cluster. Raises Unreachable if no node took it.

    One is enough, since it outranks every seal. gc later buries the seals of keepers that missed
    it.
    """
    if segment := await _first_segment(state, manifest):
        order = PutSeal(await _seal_of(state, manifest), deleted=True)
        _, told = await _send_to_every_cluster(
            state, await state.membership.node_map(), segment, order
        )
        if not told:
            raise Unreachable(
                "The object is deleted, but no node could be told so, and it would return if the "
                "catalog were lost. When nodes are back, run: decastore gc"
            )


async def _send_to_every_cluster(
    state: State, node_map: NodeMap, segment: Segment, order: PutSeal
) -> tuple[tuple[int, ...], bool]:
    """Sends a record to each keeper, and to a stand-in for each keeper that does not take it.

    Returns the positions of the keepers that did not take it, and whether any node did.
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
            async with asyncio.timeout(STAND_IN_WAIT_S):
                for node in others:
                    if await _put_seal(state, node.member, order, DOUBTFUL_STALL_S):
                        return True
        return False

    missed = await _send_to_keepers(
        state, node_map, keepers, order, doubtful=segment.stripes[0].missing
    )
    without_keeper = [name for name in state.shape.clusters if name not in profile.clusters]
    stand_ins = await together(map(stood_in, [*map(profile.cluster_of, missed), *without_keeper]))
    return missed, len(missed) < len(keepers) or any(stand_ins)


async def follow_chunks(state: State, name: SegmentName, positions: Collection[int]) -> None:
    """Sends the seal to the keepers among `positions`, which a repair has just stored.

    `positions` are in the first stripe of the segment `name`. Nothing is sent unless that is the
    version's first segment. A keeper that misses the seal has its position marked as missing again.
    """
    manifest = await manifest_using(state.catalog, name.version)
    if (
        manifest
        and manifest.first_segment == name
        and (segment := await _first_segment(state, manifest))
    ):
        keepers = {
            p: node for p, node in (await keepers_of(state, segment)).items() if p in positions
        }
        order = PutSeal(await _seal_of(state, manifest))
        missed = await _send_to_keepers(state, await state.membership.node_map(), keepers, order)
        await damage.note(state, Damage(name, segment.placement, 0, missed))


async def reseal(state: State, manifest: Manifest, segment: Segment) -> bool:
    """Sends the seal to every keeper again, and returns whether all of them took it."""
    keepers, node_map = await keepers_of(state, segment), await state.membership.node_map()
    return not await _send_to_keepers(
        state, node_map, keepers, PutSeal(await _seal_of(state, manifest))
    )


async def check(state: State, request: CheckSeals) -> SealFindings:
    """For scrub: reports missing and corrupt seals, and rewrites them if asked to."""
    node_map = await state.membership.node_map()
    findings: list[Finding] = []

    async def check_one(blob: str) -> None:
        manifest = await manifest_using(state.catalog, blob)
        if not manifest or not (segment := await _first_segment(state, manifest)):
            return
        version = manifest.version
        for node_id in filter(node_map.is_up, (await keepers_of(state, segment)).values()):
            node = node_map.nodes[node_id].member
            found = await state.nodes.attempt(node, READ_SEAL, SealName(version), version)
            outdated = found and found.seal and found.seal.manifest.generation < manifest.generation
            if found and (outdated or found.state in ("corrupt", "missing")):
                kind: Flaw = "corrupt" if found.state == "corrupt" else "missing"
                findings.append(Finding(manifest.bucket, manifest.key, 0, node.name, kind, ()))
                if request.mend:
                    order = PutSeal(await _seal_of(state, manifest))
                    await state.nodes.attempt(node, PUT_SEAL, order, version)

    await for_each(request.versions, check_one, CHECKS_AT_ONCE)
    return SealFindings(tuple(findings))


async def _seal_of(state: State, manifest: Manifest) -> Seal:
    """A seal carries the profiles that a rebuild cannot find in the charter."""
    charter = state.store.charter
    profiles = [await state.layouts.profile(each) for each in manifest.profiles]
    others = tuple(each for each in profiles if each not in (charter.coded, charter.small))
    return Seal(charter.id, manifest, others)


async def _first_segment(state: State, manifest: Manifest) -> Segment | None:
    return await state.catalog.get(SEGMENTS, segment_key(manifest.first_segment))


async def _send_to_keepers(
    state: State,
    node_map: NodeMap,
    keepers: dict[int, str],
    order: PutSeal,
    doubtful: Collection[int] = (),
) -> tuple[int, ...]:
    """Sends a record to the keepers, and returns the positions of those that did not take it."""

    async def took(position: int) -> bool:
        if not node_map.is_up(node_id := keepers[position]):
            return False
        stall_s = DOUBTFUL_STALL_S if position in doubtful else STALL_S
        return await _put_seal(state, node_map.nodes[node_id].member, order, stall_s)

    answers = await together(map(took, keepers))
    return tuple(position for position, taken in zip(keepers, answers, strict=True) if not taken)


async def _put_seal(state: State, node: Member, order: PutSeal, stall_s: float) -> bool:
    version = order.seal.manifest.version
    return await state.nodes.attempt(node, PUT_SEAL, order, version, stall_s) is not None


ENDPOINTS: Endpoints = (Endpoint(CHECK_SEALS, check),)
