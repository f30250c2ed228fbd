"""Jumps of wall clocks, and the check that the workers' schedule goes on after them."""

import asyncio

from decastore import Conflict, Unreachable
from decastore_coordinator.repair.chores import CHORE_LEASE_S
from decastore_protocol.api.maintenance import TAKE_CHORE, TakeChore
from decastore_protocol.runtime.clock_jumps import MAX_SKEW_S
from tests.simulation.machines import SETTLING_S
from tests.simulation.store import LEASE_S

JUMPS_S = (120, 3600, 86400, 400 * 86400)
CHORE_EVERY_S = 10.0
"""Shorter than a healing takes, so that the chore is due again after each."""
_WORKER, _OTHER_WORKER = "1" * 32, "2" * 32


async def jump(store):
    """Set the coordinator's clock or some nodes' forward or back, or right again if it is wrong."""
    rng = store.rng
    if rng.random() < 0.7:
        hosts = [store.coordinator]
        try:
            await _do_chore(store, _WORKER)  # This dates the schedule by the clock as it was.
        except (Unreachable, Conflict):
            store.tell("chore may be held")
        if store.coordinator.flakiness:  # A repeat of the request can arrive after the chore's end.
            store.tell("chore may be held")
    else:
        hosts = rng.sample(store.nodes, rng.randint(1, len(store.nodes)))
    for host in hosts:
        corrected = host.clock_error_s and rng.random() < 0.6
        jump_s = -host.clock_error_s if corrected else rng.choice([-1, 1]) * rng.choice(JUMPS_S)
        host.clock_error_s += jump_s
        whose = "coordinator" if host is store.coordinator else "node"
        store.tell(f"{whose} clock {'forward' if jump_s > 0 else 'back'}", f"{jump_s} s")
    await asyncio.sleep(rng.choice([0, 0, 2]))


async def require_schedule_to_go_on(store):
    """After a clock was set back, gc dates leases anew, and they then have to run out.

    A time up to MAX_SKEW_S ahead passes for another coordinator's, so that is allowed for as well.
    """
    got_turn = await _do_chore(store, _OTHER_WORKER)
    if store.counts["coordinator clock back"]:
        await store.client().gc(grace=0)
        asyncio.get_running_loop().skip(MAX_SKEW_S + max(LEASE_S, CHORE_EVERY_S))
        await asyncio.sleep(SETTLING_S)
        got_turn = got_turn or await _do_chore(store, _OTHER_WORKER)
    if not got_turn and store.counts["chore may be held"]:  # Then its lease has to run out.
        asyncio.get_running_loop().skip(MAX_SKEW_S + CHORE_LEASE_S)
        await asyncio.sleep(SETTLING_S)
        got_turn = await _do_chore(store, _OTHER_WORKER)
    assert got_turn, "gc is overdue, and no worker gets its turn."


async def _do_chore(store, worker):
    call = store.client()._session.coordinators.call
    turn = await call(TAKE_CHORE, TakeChore("gc", worker, CHORE_EVERY_S))
    if turn.yours:
        await call(TAKE_CHORE, TakeChore("gc", worker, CHORE_EVERY_S, done=True))
    return turn.yours
