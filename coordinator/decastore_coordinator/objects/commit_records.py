"""Tells nodes what was committed and deleted, so that they alone can restore the catalog.

A version's seal is kept in each cluster by one node, its keeper: the holder of that color's first
position in the version's first segment. A keeper that misses its seal has that position put down as
missing, so repair brings the seal along with the chunk, and no second kind of healing is needed.

Meanwhile another node of the keeper's cluster stands in for it, as one does for a tombstone. So
every cluster that has a working node knows of every put and delete, which is what lets a recovery
serve before it has heard from all members.
"""

import asyncio
from collections.abc import Collection
from contextlib import suppress

from decastore_coordinator.catalog.schema import MANIFESTS, SEGMENTS, Member
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.nodes.calls import STALL_S
from decastore_coordinator.nodes.node_map import NodeMap
from decastore_coordinator.repair import damage
from decastore_coordinator.repair.holdings import segment_key
from decastore_coordinator.state import State
from decastore_protocol.api.coordinator import Damage
from decastore_protocol.api.maintenance import CHECK_SEALS, CheckSeals, SealFindings
from decastore_protocol.api.node import PUT_SEAL, READ_SEAL, PutSeal, SealName
from decastore_protocol.api.reports import Finding, Flaw
from decastore_protocol.errors import Unreachable
from decastore_protocol.formats.records import Manifest, Profile, Seal, Segment, SegmentName
from decastore_protocol.runtime.tasks import for_each, together

CHECKS_AT_ONCE = 8
DOUBTFUL_STALL_S = 1.0
"""For a keeper that has missed its shard. The put has already waited for it once."""
STAND_IN_WAIT_S = 2.0
"""How long a put or a delete looks for a node to stand in for one keeper."""


def keeper_positions(profile: Profile) -> list[int]:
    """The first position of each color."""
    return [profile.colors.index(color) for color in sorted(set(profile.colors))]


async def keepers_of(state: State, segment: Segment) -> dict[int, str]:
    """The node ids, by the positions that make them keepers."""
    placement = await state.layouts.placement(segment.placement)
    profile = await state.layouts.profile(placement.profile)
    return {position: placement.nodes[position] for position in keeper_positions(profile)}


async def announce_commit(state: State, manifest: Manifest) -> tuple[str, ...]:
    """Returns the names of the keepers that did not hear. Raises Unreachable if no node did."""
    segment = await _first_segment(state, manifest)
    if segment is None:
        return ()
    keepers, node_map = await keepers_of(state, segment), await state.membership.node_map()
    order = PutSeal(Seal(state.shape.id, manifest))
    missed, told = await _tell_every_cluster(state, node_map, segment, order)
    if not told:
        raise Unreachable("The object is committed, but no node could be told so.")
    if len(missed) < len(keepers):  # Or a small object would seem to have no copy left.
        await damage.note(state, Damage(segment.name, segment.placement, 0, missed))
    return tuple(
        node_map.nodes[keepers[p]].member.name for p in missed if keepers[p] in node_map.nodes
    )


async def announce_delete(state: State, manifest: Manifest) -> None:
    """One tombstone outranks every seal of the version. gc tells the keepers that miss theirs."""
    if segment := await _first_segment(state, manifest):
        order = PutSeal(Seal(state.shape.id, manifest), deleted=True)
        _, told = await _tell_every_cluster(
            state, await state.membership.node_map(), segment, order
        )
        if not told:
            raise Unreachable(
                "The object is deleted, but no node could be told so, and it would return if the "
                "catalog were lost. When nodes are back, run: decastore gc"
            )


async def _tell_every_cluster(
    state: State, node_map: NodeMap, segment: Segment, order: PutSeal
) -> tuple[tuple[int, ...], bool]:
    """Returns the positions of the keepers that did not take it, and whether any node did."""
    await state.registry.note_change()
    keepers = await keepers_of(state, segment)
    profile = await state.layouts.profile(
        (await state.layouts.placement(segment.placement)).profile
    )

    async def stood_in(position: int) -> bool:
        others = [
            node
            for node in node_map.in_cluster(profile.cluster_of(position))
            if node.up and node.member.id != keepers[position] and node.member.role != "drained"
        ]
        others.sort(key=lambda node: (not node.writable, node.slow))
        with suppress(TimeoutError):
            async with asyncio.timeout(STAND_IN_WAIT_S):
                for node in others:
                    if await _put_seal(state, node.member, order, DOUBTFUL_STALL_S):
                        return True
        return False

    missed = await _tell(state, node_map, keepers, order, doubtful=segment.stripes[0].missing)
    stand_ins = await together(map(stood_in, missed))
    return missed, len(missed) < len(keepers) or any(stand_ins)


async def follow_chunks(state: State, name: SegmentName, positions: Collection[int]) -> None:
    """Send the seal after chunks that a repair has stored for the first stripe of a segment."""
    manifest = await state.catalog.get(MANIFESTS, name.version)
    if (
        manifest
        and manifest.first_segment == name
        and (segment := await _first_segment(state, manifest))
    ):
        keepers = {
            p: node for p, node in (await keepers_of(state, segment)).items() if p in positions
        }
        order = PutSeal(Seal(state.shape.id, manifest))
        missed = await _tell(state, await state.membership.node_map(), keepers, order)
        await damage.note(state, Damage(name, segment.placement, 0, missed))


async def reseal(state: State, manifest: Manifest, segment: Segment) -> bool:
    """Whether every keeper now has the seal."""
    keepers, node_map = await keepers_of(state, segment), await state.membership.node_map()
    return not await _tell(state, node_map, keepers, PutSeal(Seal(state.shape.id, manifest)))


async def check(state: State, request: CheckSeals) -> SealFindings:
    node_map = await state.membership.node_map()
    findings: list[Finding] = []

    async def check_one(version: str) -> None:
        manifest = await state.catalog.get(MANIFESTS, version)
        if not manifest or not (segment := await _first_segment(state, manifest)):
            return
        for node_id in filter(node_map.is_up, (await keepers_of(state, segment)).values()):
            node = node_map.nodes[node_id].member
            found = await state.nodes.attempt(node, READ_SEAL, SealName(version), version)
            if found and found.state in ("corrupt", "missing"):
                kind: Flaw = "corrupt" if found.state == "corrupt" else "missing"
                findings.append(Finding(manifest.bucket, manifest.key, 0, node.name, kind, ()))
                if request.mend:
                    order = PutSeal(Seal(state.shape.id, manifest))
                    await state.nodes.attempt(node, PUT_SEAL, order, version)

    await for_each(request.versions, check_one, CHECKS_AT_ONCE)
    return SealFindings(tuple(findings))


async def _first_segment(state: State, manifest: Manifest) -> Segment | None:
    return await state.catalog.get(SEGMENTS, segment_key(manifest.first_segment))


async def _tell(
    state: State,
    node_map: NodeMap,
    keepers: dict[int, str],
    order: PutSeal,
    doubtful: Collection[int] = (),
) -> tuple[int, ...]:
    """Returns the positions of the keepers that did not take it."""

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
