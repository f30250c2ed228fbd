"""When a scrub and a gc last ran to their end.

Workers leave that time in their schedule. A run by hand is recorded in a table of its own, so that
it puts off no worker's turn.
"""

from decastore_coordinator.catalog.schema import CHORES, MANUAL_RUNS, ManualRun
from decastore_coordinator.state import State
from decastore_protocol.api.maintenance import ChoreFinished, ChoreName
from decastore_protocol.api.status import LastRun
from decastore_protocol.net.transport import Nothing


async def record_manual_run(state: State, request: ChoreFinished) -> Nothing:
    await state.catalog.put(MANUAL_RUNS, request.name, ManualRun(state.clock.now()))
    return Nothing()


async def last_run(state: State, name: ChoreName) -> LastRun | None:
    """Returns the latest run of a chore, whether by a worker or by hand.

    A time in the future was recorded before the clock was set back, so any time in the past is
    really the later one.
    """
    records = [await state.catalog.get(CHORES, name), await state.catalog.get(MANUAL_RUNS, name)]
    times = [record.done_at for record in records if record and record.done_at]
    if past := [time for time in times if not state.clock.in_future(time)]:
        return LastRun(max(past), max(0.0, state.clock.now() - max(past)))
    return LastRun(max(times), None) if times else None
