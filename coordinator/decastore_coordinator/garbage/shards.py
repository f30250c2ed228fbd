"""Answers gc's question about a page of shards that a node has listed.

For each shard this gathers the facts from the catalog, has `verdicts.judge_shard` decide, and makes
the changes to the catalog that the verdict asks for. The client does the deleting.
"""

from msgspec.structs import replace

from decastore_coordinator.catalog.schema import (
    CLAIMS,
    MANIFESTS,
    SEGMENTS,
    UPLOADS,
)
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.garbage import verdicts
from decastore_coordinator.garbage.sweeps import in_force
from decastore_coordinator.objects.blobs import last_release, manifest_using
from decastore_coordinator.repair.holdings import drop_segments, segment_key
from decastore_coordinator.state import State
from decastore_protocol.api import maintenance as api
from decastore_protocol.api.node import DeleteChunks, ShardEntry
from decastore_protocol.formats.shard import StripeName
from decastore_protocol.grants import ANY_VERSION, Operation
from decastore_protocol.limits import SEGMENT_STRIPES


async def judge(state: State, request: api.JudgeShards) -> api.ShardVerdicts:
    sweep = await in_force(state, request.sweep)
    node_map = await state.membership.node_map()
    deletions: list[api.ShardDeletion] = []
    bytes_waiting = shards_unknown = bytes_unknown = 0
    for entry in request.shards:
        facts = await _gather_facts(state, entry.name)
        verdict = verdicts.judge_shard(entry, request.node, facts, sweep, node_map)
        if verdict.forget_part:
            await drop_segments(state.catalog, f"{entry.name.version}/{entry.name.part:08x}/")
        if verdict.restart_grace:
            await _restart_grace(state, segment_key(entry.name.segment))
        if verdict.outcome == "delete":
            deletions.append(_deletion(state, entry, verdict))
        elif verdict.outcome == "waiting":
            bytes_waiting += entry.size_bytes
        elif verdict.outcome == "unknown":
            shards_unknown += 1
            bytes_unknown += entry.size_bytes
    return api.ShardVerdicts(
        deletions=tuple(deletions),
        bytes_waiting=bytes_waiting,
        shards_unknown=shards_unknown,
        bytes_unknown=bytes_unknown,
        grant=state.signer.grant(Operation.LIST, ANY_VERSION),
    )


async def _gather_facts(state: State, name: StripeName) -> verdicts.ShardFacts:
    """Reads what the catalog says of a stripe. The reads are not atomic, so their order matters.

    Most shards are of committed versions, so MANIFESTS is tried first. Failing that, the tables are
    read in the order in which a blob moves through them: UPLOADS, the manifests again, then those
    of garbage. A blob that moves on between two reads moves to a table that is still to be read,
    and so cannot be missed.
    """
    catalog, blob = state.catalog, name.version
    manifest = await catalog.get(MANIFESTS, blob)
    if not (manifest and blob in manifest.blobs):
        if await catalog.get(UPLOADS, blob):
            return "uploading"
        manifest = await manifest_using(catalog, blob)
    if manifest is None:
        return await last_release(catalog, blob) or "unrecorded"
    if not manifest.extents and all(part.number != name.part for part in manifest.parts):
        return "unused part"
    return await _placed_stripe(state, name) or "unrecorded"


async def _placed_stripe(state: State, name: StripeName) -> verdicts.PlacedStripe | None:
    """Reads the claim and then the segment, in that order.

    A repair writes its new copies under a claim, and then releases the claim and switches the
    placement in one transaction. If it wrote this shard before the node listed it, then either the
    claim is still there or the segment, read afterwards, has the new placement. In the other order
    gc could see the old placement and then no claim, and delete the new copy. A repair that writes
    after the listing changes the shard's write id, and the node then refuses the deletion.
    """
    key, index = segment_key(name.segment), name.stripe % SEGMENT_STRIPES
    claim = await state.catalog.get(CLAIMS, key)
    segment = await state.catalog.get(SEGMENTS, key)
    if segment is None or index >= len(segment.stripes):
        return None
    return verdicts.PlacedStripe(
        placement=await state.layouts.placement(segment.placement),
        digest=segment.stripes[index].digest,
        claimed=claim is not None,
        moved_at=segment.moved_at,
        moved_in_future=state.clock.in_future(segment.moved_at),
    )


async def _restart_grace(state: State, key: str) -> None:
    """Starts the grace time again for a segment that was moved while the clock was ahead."""

    async def attempt(transaction: Transaction) -> None:
        if segment := await transaction.get(SEGMENTS, key):
            transaction.put(SEGMENTS, key, replace(segment, moved_at=state.clock.now()))

    await state.catalog.transact(attempt)


def _deletion(state: State, entry: ShardEntry, verdict: verdicts.ShardVerdict) -> api.ShardDeletion:
    order = DeleteChunks(entry.name, entry.write_id, verdict.keep, entry.quarantined)
    kept = len(set(verdict.keep).intersection(entry.positions))
    size_bytes = entry.size_bytes - entry.size_bytes * kept // max(1, len(entry.positions))
    grant = state.signer.grant(Operation.DELETE | Operation.CHECK, entry.name.version)
    return api.ShardDeletion(order, size_bytes, grant, verdict.witnesses, verdict.digest)


ENDPOINTS: Endpoints = (Endpoint(api.JUDGE_SHARDS, judge),)
