"""Puts a seed's own clock and random numbers in place of the process's."""

import asyncio
import gc
import random
import sys
import threading
from contextlib import ExitStack, contextmanager
from functools import cache, lru_cache
from itertools import chain, product
from unittest.mock import patch

from decastore._repair import run as repair_run
from decastore_coding.margins.design import design_layout
from decastore_coding.placement import margin_keeping, reassignment
from decastore_coordinator.catalog import steps
from decastore_coordinator.nodes import membership
from decastore_coordinator.objects import commit_check
from decastore_coordinator.recovery import job
from decastore_node import disk_health, heartbeat
from decastore_protocol import shape_design
from decastore_protocol.grants import NodeSecret
from decastore_protocol.limits import NODE_DOWN_AFTER_S
from decastore_protocol.runtime import ids, wall_clock
from decastore_protocol.runtime.metrics import ServerMetrics
from tests.simulation.clock import RUNNING_ON, VirtualLoop

EPOCH = 1.8e9
HEARTBEAT_S = NODE_DOWN_AFTER_S - 1
TRANSACTION_STEPS = 4
_SMALL_LIMITS = {"MAX_BATCH_OBJECTS": 6, "PACK_BELOW_BYTES": 500, "PAGE_VERSIONS": 16}
_WITH_LIMITS = ("decastore.", "decastore_coordinator.")


def _whatever_the_ids(rearranged):
    """Lets seeds share placement searches, though each has its own node ids."""
    remembered = lru_cache(maxsize=None)(rearranged)

    def search(code, colors, table, receivers, spread, orphaned, balance):
        node_ids = list(dict.fromkeys(chain(table, *receivers)))
        number = node_ids.index
        found = remembered(
            code,
            colors,
            tuple(map(number, table)),
            tuple(tuple(map(number, cluster)) for cluster in receivers),
            spread,
            frozenset(map(number, orphaned)),
            balance,
        )
        return tuple(node_ids[n] for n in found)

    return search


def _remembered(annealed):
    """Lets seeds share the searches that keep a margin, which already know nodes by number."""
    remembered = cache(annealed)
    return lambda placer, start, movable, *rest: remembered(placer, start, tuple(movable), *rest)


@cache
def _quick_layout(code, nodes, survive):
    return design_layout(code, nodes, survive, effort="quick")


_ECONOMIES = (
    (shape_design, "design_layout", lambda *request, progress: _quick_layout(*request)),
    (margin_keeping, "SEARCH_WORK", margin_keeping.DETOUR_WORK),
    (margin_keeping.MarginPlacer, "_annealed", _remembered(margin_keeping.MarginPlacer._annealed)),
    (heartbeat, "HEARTBEAT_INTERVAL_S", HEARTBEAT_S),
    (commit_check, "OVERDUE_HEARTBEAT_S", 1.5 * HEARTBEAT_S),
    (disk_health, "PROBE_INTERVAL_S", 30.0),
    (disk_health, "RETRY_INTERVAL_S", 3.0),
    (membership, "TIMING_INTERVAL_S", 30.0),
    (job, "MEMBERS_WAIT_S", HEARTBEAT_S + 1),
    (repair_run, "BUSY_PAUSE_S", 3.0),
    (ServerMetrics, "__init__", lambda self: None),
    (ServerMetrics, "measuring", lambda self, routes: routes),
    (NodeSecret, "_signature", lru_cache(maxsize=256)(NodeSecret._signature)),
    (reassignment, "_rearranged", _whatever_the_ids(reassignment._rearranged.__wrapped__)),
)
"""Idle polling, counting for Prometheus and repeated searches would take most of a seed's time."""


@contextmanager
def sandbox(rng):
    """Gives an asyncio.Runner in which `rng` decides everything."""
    with ExitStack() as stack:
        for owner, name, value in _ECONOMIES:
            stack.enter_context(patch.object(owner, name, value))
        loop = VirtualLoop(rng)

        def time_of_day():
            host = RUNNING_ON.get()
            return EPOCH + loop.time() + (host.clock_error_s if host else 0)

        for module, name, simulated in (
            (wall_clock, "now", time_of_day),
            (ids, "random_hex", lambda size_bytes: rng.randbytes(size_bytes).hex()),
            *((random, name, getattr(rng, name)) for name in random.__all__ if hasattr(rng, name)),
        ):
            function = _in_this_thread(simulated, elsewhere=getattr(module, name))
            stack.enter_context(patch.object(module, name, function))
        if gc.isenabled():
            gc.disable()
            stack.callback(gc.enable)
        yield stack.enter_context(asyncio.Runner(loop_factory=lambda: loop))


@contextmanager
def small_batches():
    """Lowers limits, so that ten objects fill packs and pages, and need several transactions."""
    modules = [module for name, module in sys.modules.items() if name.startswith(_WITH_LIMITS)]
    with ExitStack() as stack:
        stack.enter_context(patch.object(steps, "MAX_TRANSACTION_OPERATIONS", TRANSACTION_STEPS))
        for module, (name, value) in product(modules, _SMALL_LIMITS.items()):
            if name in vars(module):
                stack.enter_context(patch.object(module, name, value))
        yield


def _in_this_thread(simulated, elsewhere):
    thread = threading.get_ident()

    def call(*arguments, **options):
        return (simulated if threading.get_ident() == thread else elsewhere)(*arguments, **options)

    return call
