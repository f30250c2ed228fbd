"""Claims: the leases under which repairers work on segments.

A repair of a segment takes three steps.

- `claim` chooses the placement that the segment should have, stores it in a claim with a random
  lease id, and tells the repairer which chunks to write. Other repairers skip a claimed segment.
- The repairer writes those chunks and has them read back, calling `renew` while it works.
- `finish` removes the claim and updates the segment, in one transaction. The placement switches
  only if every chunk that moves has been stored, in every stripe.

Until the last step readers use the old placement, whose chunks are untouched, so a repairer can die
at any point. Its claim then expires, and another repairer takes the segment over.

A claim also keeps gc away from the new copies, which no placement names yet. Once it has expired gc
may delete them, and that is why `finish` refuses an expired claim even if nobody has taken it over.
"""

from msgspec.structs import replace

from decastore_coordinator.catalog.schema import CLAIMS, MOVED, SEGMENTS, Claim, Moved
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.encryption import policy
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.nodes.node_map import NodeMap
from decastore_coordinator.objects import commit_records
from decastore_coordinator.objects.blobs import owner_of
from decastore_coordinator.placement import placing
from decastore_coordinator.repair.holdings import (
    save_segment,
    segment_key,
    segments_in,
    unindex_blob,
)
from decastore_coordinator.repair.survey import target_for
from decastore_coordinator.state import State
from decastore_protocol.api import repair as api
from decastore_protocol.api.coordinator import Location
from decastore_protocol.errors import InvalidRequest, LeaseExpired
from decastore_protocol.formats.encryption import HIDDEN_BUCKET
from decastore_protocol.formats.records import Segment, SegmentName
from decastore_protocol.grants import Operation
from decastore_protocol.limits import MIB
from decastore_protocol.runtime import ids, wall_clock

CLAIM_BYTES = 64 * MIB
"""One call stops claiming segments at this much data, which leaves the rest to other repairers."""

_REPAIRING = Operation.READ | Operation.WRITE | Operation.CHECK


async def claim(state: State, request: api.ClaimWork) -> api.Work:
    """Claims the next segments of a holding, or those of a shift. A dry run stores no claim."""
    node_map = await state.membership.node_map()
    if request.shift:
        names = list(request.shift.segments)
    else:
        names = await segments_in(
            state.catalog, request.holding, request.after, api.MAX_CLAIMED_SEGMENTS
        )
    lease, lease_s = ids.random_hex(16), state.settings.repair_lease

    async def attempt(transaction: Transaction) -> api.Work:
        tasks: list[api.RepairTask] = []
        busy, last = 0, None
        for name in names:
            if sum(task.source.segment.size_bytes for task in tasks) >= CLAIM_BYTES:
                break
            last, key = name, segment_key(name)
            held = await transaction.get(CLAIMS, key)
            if held and not (request.scope.dry_run or is_abandoned(state, held)):
                busy += 1
            elif task := await _task(state, transaction, name, request, node_map):
                tasks.append(task)
                if not request.scope.dry_run:
                    await state.layouts.keep(task.target.placement)
                    held = Claim(lease, wall_clock.now() + lease_s, task.target.placement.id)
                    transaction.put(CLAIMS, key, held)
        more = len(names) >= api.MAX_CLAIMED_SEGMENTS or last not in names[-1:]
        return api.Work(lease, lease_s, tuple(tasks), busy, last if more else None)

    return await state.catalog.transact(attempt)


async def claim_v1(state: State, request: api.ClaimWork) -> api.WorkV1:
    """A repairer of the first release writes into its shards whatever name it is given."""
    work = await claim(state, request)
    tasks = (
        replace(task, bucket=HIDDEN_BUCKET, key=task.source.segment.name.version, hide_name=False)
        if task.hide_name
        else task
        for task in work.tasks
    )
    return api.WorkV1(work.lease, work.lease_s, tuple(tasks), work.busy, work.next)


async def renew(state: State, request: api.RenewWork) -> api.Renewed:
    """Extends the claims that the repairer still holds, and returns fresh grants for them."""

    async def attempt(transaction: Transaction) -> api.Renewed:
        grants = {}
        for name in request.segments:
            held = await transaction.get(CLAIMS, segment_key(name))
            if held and _holds(state, held, request.lease):
                renewed = replace(held, expires_at=wall_clock.now() + state.settings.repair_lease)
                transaction.put(CLAIMS, segment_key(name), renewed)
                grants[name.version] = state.signer.grant(_REPAIRING, name.version)
        return api.Renewed(grants)

    return await state.catalog.transact(attempt)


async def finish(state: State, request: api.FinishTask) -> api.Finished:
    """Releases a claim, and records the chunks that the repairer has stored."""
    key = segment_key(request.segment)

    async def attempt(transaction: Transaction) -> api.Finished:
        held = await transaction.get(CLAIMS, key)
        if held is None or not _holds(state, held, request.lease):
            raise LeaseExpired("The repair's lease on this segment ran out, so it was not changed.")
        transaction.delete(CLAIMS, key)
        segment = await transaction.get(SEGMENTS, key)
        if segment is None or await owner_of(transaction, request.segment.version) is None:
            return api.Finished(changed=True)
        if len(request.stored) != len(segment.stripes):
            raise InvalidRequest("The report does not cover each stripe of the segment once.")
        moves = placing.moved(
            await state.layouts.placement(segment.placement),
            await state.layouts.placement(held.target),
        )
        updated = _repaired_segment(segment, held.target, moves, request.stored)
        if updated != segment:
            save_segment(transaction, segment, updated)
        if updated.placement != segment.placement:
            transaction.put(MOVED, "", Moved(updated.moved_at))
        return api.Finished(changed=updated != segment)

    finished = await state.catalog.transact(attempt)
    if finished.changed:
        await state.registry.note_change()
    if finished.changed and request.segment.index == 0 and request.stored:
        await commit_records.follow_chunks(state, request.segment, request.stored[0])
    return finished


def _repaired_segment(
    segment: Segment, target: str, moves: frozenset[int], stored: tuple[tuple[int, ...], ...]
) -> Segment:
    """Returns the segment as it is once the positions in `stored` have been written.

    It switches to `target` only if every stripe has all the positions in `moves`. Otherwise it
    keeps its placement, so that no chunk without a new copy is forgotten, and only the holes that
    were filled in place count.
    """
    arrived = [frozenset(positions) for positions in stored]
    if not all(moves <= positions for positions in arrived):
        arrived = [positions - moves for positions in arrived]
    elif moves:
        segment = replace(segment, placement=target, moved_at=wall_clock.now())
    pairs = zip(segment.stripes, arrived, strict=True)
    return segment.with_missing([frozenset(stripe.missing) - new for stripe, new in pairs])


def is_abandoned(state: State, held: Claim) -> bool:
    """Whether another repairer may take the segment over."""
    return state.clock.abandoned(held.expires_at, state.settings.repair_lease)


def _holds(state: State, held: Claim, lease: str) -> bool:
    """Whether the claim belongs to `lease` and has not expired."""
    expired = state.clock.expired(held.expires_at, state.settings.repair_lease)
    return held.lease == lease and not expired


async def _task(
    state: State,
    transaction: Transaction,
    name: SegmentName,
    request: api.ClaimWork,
    node_map: NodeMap,
) -> api.RepairTask | None:
    """Plans the repair of one segment. Returns None if it has ended or moved since the survey."""
    owner = await owner_of(state.catalog, name.version)
    if owner is None:
        await unindex_blob(state.catalog, name.version)
        return None
    segment = await transaction.get(SEGMENTS, segment_key(name))
    if segment is None or segment.placement != request.holding.placement:
        return None
    source = await state.layouts.placement(segment.placement)
    if request.shift:
        target = placing.shifted(source, request.shift, node_map)
    else:
        target = await target_for(state, source, node_map, request.scope)
    grant = state.signer.grant(_REPAIRING, name.version)
    return api.RepairTask(
        bucket=owner.bucket,
        key=owner.key,
        hide_name=policy.hides_names(state, owner),
        source=Location(segment, await state.layouts.describe(source, node_map), grant),
        target=await state.layouts.describe(target, node_map),
        wanted=tuple(
            placing.to_store(source, target, stripe.missing, node_map, request.scope)
            for stripe in segment.stripes
        ),
    )


ENDPOINTS: Endpoints = (
    Endpoint(api.CLAIM, claim),
    Endpoint(api.CLAIM_V1, claim_v1),
    Endpoint(api.RENEW, renew),
    Endpoint(api.FINISH, finish),
)
