"""Puts a seed's own clock and random numbers in place of the process's."""

import asyncio
import gc
import random
import threading
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from decastore._repair import run as repair_run
from decastore_node import heartbeat
from decastore_protocol import world
from decastore_protocol.limits import NODE_DOWN_AFTER_S
from decastore_protocol.metrics import ServerMetrics
from tests.simulation.clock import RUNNING_ON, VirtualLoop

EPOCH = 1.8e9
HEARTBEAT_S = NODE_DOWN_AFTER_S - 1

_ECONOMIES = (
    (heartbeat, "HEARTBEAT_INTERVAL_S", HEARTBEAT_S),
    (repair_run, "BUSY_PAUSE_S", 3.0),
    (ServerMetrics, "__init__", lambda self: None),
    (ServerMetrics, "measuring", lambda self, routes: routes),
)
"""Idle polling and counting for Prometheus would take most of a seed's time."""


@contextmanager
def sandbox(rng):
    """Gives an asyncio.Runner in which `rng` decides everything."""
    with ExitStack() as stack:
        for owner, name, value in _ECONOMIES:
            stack.enter_context(patch.object(owner, name, value))
        loop = VirtualLoop(rng)

        def wall_clock():
            host = RUNNING_ON.get()
            return EPOCH + loop.time() + (host.clock_error_s if host else 0)

        for module, name, simulated in (
            (world, "now", wall_clock),
            (world, "random_hex", lambda size_bytes: rng.randbytes(size_bytes).hex()),
            *((random, name, getattr(rng, name)) for name in random.__all__ if hasattr(rng, name)),
        ):
            function = _in_this_thread(simulated, elsewhere=getattr(module, name))
            stack.enter_context(patch.object(module, name, function))
        if gc.isenabled():
            gc.disable()
            stack.callback(gc.enable)
        yield stack.enter_context(asyncio.Runner(loop_factory=lambda: loop))


def _in_this_thread(simulated, elsewhere):
    thread = threading.get_ident()

    def call(*arguments, **options):
        return (simulated if threading.get_ident() == thread else elsewhere)(*arguments, **options)

    return call
