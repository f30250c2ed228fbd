"""One seeded life of a store: episodes of work under faults, each followed by healing.

Some lives also have a put that stays open across disk swaps, and some end in a disaster for the
catalog. At the end nothing may have been lost, and nothing leaked.
"""

import asyncio
import random
import tempfile
from pathlib import Path

from tests.simulation.clock_faults import require_schedule_to_go_on
from tests.simulation.disasters import Disaster
from tests.simulation.episodes import Episode
from tests.simulation.healing import heal, require_no_leak
from tests.simulation.machines import SETTLING_S
from tests.simulation.sandbox import sandbox
from tests.simulation.slow_puts import play_slow_put
from tests.simulation.store import KEYS, Store
from tests.simulation.workload import Workload

EPISODES = 2
SLOW_PUT_SHARE = 0.25
DISASTER_SHARE = 0.5
LONGEST_RUN_S = 3600
"""Of virtual time, not counting the hours that are skipped."""
TOLD_EVENTS = 80


def simulate(seed):
    """Returns the counts of what happened, and a digest of every request. Raises on a violation."""
    rng, chance = random.Random(seed), random.Random(f"{seed} machines")
    with tempfile.TemporaryDirectory() as folder, sandbox(chance) as runner:
        store = Store(rng, chance)
        try:
            runner.run(asyncio.wait_for(_live(store, seed, Path(folder)), LONGEST_RUN_S))
            store.raise_bugs()
        except BaseException as error:
            error.add_note("\n".join([str(store.shape), *store.story[-TOLD_EVENTS:]]))
            error.add_note("\n".join(map(repr, store.network.bugs)))
            error.add_note(f"Replay it with: python -m tests.simulation {seed}")
            raise
        return store.counts, store.network.trace.hexdigest()


async def _live(store, seed, folder):
    rng, work = store.rng, Workload(store)
    disaster = Disaster(store, work, folder / "backup") if rng.random() < DISASTER_SHARE else None
    slow_put, backup_after = rng.random() < SLOW_PUT_SHARE, rng.randint(0, EPISODES)
    await store.coordinator.start()
    await store.start_nodes()
    await asyncio.sleep(SETTLING_S)
    for key in KEYS[1:]:
        await work.attempt(work.put, key)
    # Each part draws afresh, so that a change to the product seldom changes what a seed plays.
    for played in range(EPISODES + 1):
        if disaster and played == backup_after:
            await disaster.take_backup()
        if played < EPISODES:
            rng.seed(f"{seed} episode {played}")
            await Episode(store, work).play()
            await heal(store, work)
    if slow_put:
        rng.seed(f"{seed} slow put")
        await play_slow_put(store, work)
        await heal(store, work)
    if disaster:
        rng.seed(f"{seed} disaster")
        await disaster.play()
    await require_schedule_to_go_on(store)
    await require_no_leak(store)
    await store.coordinator.engine.close()
