"""When the stripes of a transfer start. The clock is a virtual one."""

import asyncio
import random

from decastore._data import stagger
from decastore._data.buffers import SMALL_STRIPE_BYTES
from decastore._data.stagger import Stagger
from decastore_protocol.api.node import READ_PATH
from decastore_protocol.runtime.tasks import together
from tests.simulation.clock import VirtualLoop
from tests.support.grid import STRIPE_BYTES


def starts(durations_s, size_bytes=SMALL_STRIPE_BYTES + 1):
    async def transfer():
        clock, turns = asyncio.get_running_loop().time, Stagger()
        began_at = clock()

        async def move(duration_s):
            async with turns.turn(size_bytes):
                start_s = clock() - began_at
                await asyncio.sleep(duration_s)
            return round(start_s, 1)

        return await together(map(move, durations_s))

    with asyncio.Runner(loop_factory=lambda: VirtualLoop(random.Random(0))) as runner:
        return runner.run(transfer())


def test_slow_stripes_move_two_at_a_time_and_a_step_apart():
    assert starts([4, 4, 4, 4, 4]) == [0, 0.5, 4, 4.5, 8]
    assert starts([4, 3.6, 4, 4]) == [0, 0.5, 4, 4.5]


def test_a_quick_stripe_lets_the_rest_go():
    assert starts([0.1, 4, 4, 4]) == [0, 0.1, 0.1, 0.1]


def test_small_stripes_never_wait():
    assert starts([4, 4, 4], SMALL_STRIPE_BYTES) == [0, 0, 0]


async def test_gets_and_repairs_are_staggered(grid, monkeypatch):
    monkeypatch.setattr(stagger, "SMALL_STRIPE_BYTES", 0)
    monkeypatch.setattr(stagger, "QUICK_STRIPE_S", 0)
    monkeypatch.setattr(stagger, "STEP_S", 600)
    objects, moving, crowds = await grid.put_all([3 * STRIPE_BYTES]), [], set()

    async def note(request, real):
        moving.append(request)
        crowds.add(len(moving))
        await asyncio.sleep(0.05)
        moving.remove(request)
        return await real(request)

    grid.nodes["green-1"].intercept(READ_PATH, note)
    await grid.assert_reads(objects)
    await grid.wipe("red")
    await grid.client.repair()
    assert crowds == {1}
