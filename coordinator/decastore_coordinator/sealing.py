"""Tells nodes what was committed and deleted, so that they alone can restore the catalog.

A version's seal is kept in each cluster by one node, its keeper: the holder of that color's first
position in the version's first segment. A keeper that misses its seal has that position put down as
missing, so repair brings the seal along with the chunk, and no second kind of healing is needed.
"""

from collections.abc import Collection

from decastore_coordinator import damage
from decastore_coordinator.catalog.schema import MANIFESTS, SEGMENTS
from decastore_coordinator.holdings import segment_key
from decastore_coordinator.node_calls import STALL_S
from decastore_coordinator.roster import Roster
from decastore_coordinator.state import State
from decastore_protocol.coordinator_api import Damage
from decastore_protocol.errors import Unreachable
from decastore_protocol.node_api import PUT_SEAL, READ_SEAL, PutSeal, SealName
from decastore_protocol.records import Manifest, Seal, Segment, SegmentName
from decastore_protocol.reports import Finding, Flaw
from decastore_protocol.tasks import for_each, together
from decastore_protocol.upkeep_api import CheckSeals, SealFindings

CHECKS_AT_ONCE = 8
DOUBTFUL_STALL_S = 1.0
"""For a keeper that has missed its shard. The put has already waited for it once."""


async def keepers_of(state: State, segment: Segment) -> dict[int, str]:
    """The node ids, by the positions that make them keepers."""
    placement = await state.sites.placement(segment.placement)
    colors = (await state.sites.profile(placement.profile)).colors
    return {p: placement.nodes[p] for p in map(colors.index, sorted(set(colors)))}


async def announce_commit(state: State, manifest: Manifest) -> tuple[str, ...]:
    """Returns the names of the keepers that did not hear. Raises Unreachable if none did."""
    segment = await _first_segment(state, manifest)
    if segment is None:
        return ()
    keepers, roster = await keepers_of(state, segment), await state.membership.roster()
    order = PutSeal(Seal(state.shape.id, manifest))
    deaf = await _tell(state, roster, keepers, order, doubtful=segment.stripes[0].missing)
    if len(deaf) == len(keepers):
        raise Unreachable("The object is committed, but none of its nodes could be told so.")
    await damage.note(state, Damage(segment.name, segment.placement, 0, deaf))
    return tuple(roster.nodes[keepers[p]].member.name for p in deaf if keepers[p] in roster.nodes)


async def announce_delete(state: State, manifest: Manifest) -> None:
    """One tombstone outranks every seal of the version. gc tells the keepers that miss theirs."""
    if segment := await _first_segment(state, manifest):
        keepers, roster = await keepers_of(state, segment), await state.membership.roster()
        await _tell(state, roster, keepers, PutSeal(Seal(state.shape.id, manifest), deleted=True))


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
        deaf = await _tell(state, await state.membership.roster(), keepers, order)
        await damage.note(state, Damage(name, segment.placement, 0, deaf))


async def reseal(state: State, manifest: Manifest, segment: Segment) -> bool:
    """Whether every keeper now has the seal."""
    keepers, roster = await keepers_of(state, segment), await state.membership.roster()
    return not await _tell(state, roster, keepers, PutSeal(Seal(state.shape.id, manifest)))


async def check(state: State, request: CheckSeals) -> SealFindings:
    roster = await state.membership.roster()
    findings: list[Finding] = []

    async def check_one(version: str) -> None:
        manifest = await state.catalog.get(MANIFESTS, version)
        if not manifest or not (segment := await _first_segment(state, manifest)):
            return
        for node_id in filter(roster.is_up, (await keepers_of(state, segment)).values()):
            node = roster.nodes[node_id].member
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
    roster: Roster,
    keepers: dict[int, str],
    order: PutSeal,
    doubtful: Collection[int] = (),
) -> tuple[int, ...]:
    """Returns the positions of the keepers that did not take it."""

    async def took(position: int) -> bool:
        if not roster.is_up(node_id := keepers[position]):
            return False
        node, version = roster.nodes[node_id].member, order.seal.manifest.version
        stall_s = DOUBTFUL_STALL_S if position in doubtful else STALL_S
        return await state.nodes.attempt(node, PUT_SEAL, order, version, stall_s) is not None

    answers = await together(map(took, keepers))
    return tuple(position for position, taken in zip(keepers, answers, strict=True) if not taken)
