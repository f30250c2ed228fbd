"""Decides when a sweep makes an audit, which is to list and judge every file on every node.

Only an audit finds what the catalog has no record of: surplus copies after a move, unused parts,
spare seals, quarantined files of live objects, and unknown shards. Its cost follows the size of
the store, so a large store has few.
"""

from decastore_coordinator.catalog.schema import AUDIT, MOVED, RECOVERY, Audit
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.garbage.sweeps import in_force
from decastore_coordinator.garbage.verdicts import frees_nothing
from decastore_coordinator.state import State
from decastore_protocol.api import maintenance as api
from decastore_protocol.api.node import PRUNE_FOLDERS
from decastore_protocol.grants import ANY_VERSION
from decastore_protocol.net.transport import Nothing
from decastore_protocol.runtime.tasks import together

CHEAP_AUDIT_SHARDS = 10_000
"""A store with fewer shards than this is audited by every sweep, since that takes seconds."""
AUDIT_EVERY_S = 7 * 86400.0
UNFINISHED_AUDIT_EVERY_S = 86400.0


async def plan(state: State, sweep: api.Sweep) -> api.SweepPlan:
    old_nodes = state.registry.first_release(await state.membership.node_map())
    if state.descriptor.format == 1 or old_nodes:
        return api.SweepPlan(from_catalog=False, audit_due=True)
    return api.SweepPlan(from_catalog=True, audit_due=await _is_due(state, sweep))


async def finish(state: State, request: api.FinishSweep) -> Nothing:
    sweep = await in_force(state, request.sweep)
    if sweep.dry_run or frees_nothing(sweep):
        return Nothing()
    await together(
        state.nodes.attempt(node.member, PRUNE_FOLDERS, Nothing(), ANY_VERSION)
        for node in await state.membership.node_map()
        if node.up
    )
    if request.audited_shards is not None:
        audit = Audit(sweep.horizon, state.clock.now(), request.audited_shards, request.all_swept)
        await state.catalog.put(AUDIT, "", audit)
    return Nothing()


async def _is_due(state: State, sweep: api.Sweep) -> bool:
    last = await state.catalog.get(AUDIT, "")
    if last is None or last.shards < CHEAP_AUDIT_SHARDS or state.clock.in_future(last.ended_at):
        return True
    moved, recovery = await state.catalog.get(MOVED, ""), await state.catalog.get(RECOVERY, "")
    if moved and last.horizon < moved.moved_at <= sweep.horizon:
        return True
    if recovery and recovery.ended_at > last.ended_at:
        return True
    every_s = AUDIT_EVERY_S if last.all_swept else UNFINISHED_AUDIT_EVERY_S
    return state.clock.now() >= last.ended_at + every_s


ENDPOINTS: Endpoints = (Endpoint(api.PLAN_SWEEP, plan), Endpoint(api.FINISH_SWEEP, finish))
