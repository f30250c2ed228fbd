"""A put that stays open while disks are swapped one by one, each followed by a repair.

The repairs keep committed objects safe. They know nothing of the open put, which therefore loses
chunks with every disk, and must either be refused or be as safe as any other.
"""

import asyncio

from decastore import WriteRefused
from tests.simulation import clock_faults


async def play_slow_put(store, work):
    rng = store.rng
    swapped = rng.sample(store.nodes, min(rng.choice([0, 1, 2, 4, 6]), len(store.nodes)))

    async def meanwhile():
        for node in swapped:
            store.tell("disk swapped under a put", node.name)
            node.replace_disk()
            await asyncio.sleep(1.0)
            await work.attempt(work.repair)
        if not swapped or rng.random() < 0.2:
            await clock_faults.jump(store)

    # A jump of the clock alone is no reason to fail, since the client keeps renewing its lease.
    may_raise = WriteRefused if swapped else ()
    await work.attempt(work.slow_put(meanwhile), rng.choice(store.keys), may_raise=may_raise)
    await work.attempt(work.status)
