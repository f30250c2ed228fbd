"""One seeded life of a store: episodes of work under faults, each followed by healing.

Some lives also have a reshape, an outage of clusters, or a put that stays open across disk swaps,
and some end in a disaster for the catalog. At the end nothing may have been lost, and nothing
leaked. A life with packs has the same parts, with acts that make objects share blobs. So has
a life with versions, whose acts and model are its own.
"""

import asyncio
import random
import tempfile
from contextlib import ExitStack
from pathlib import Path

from tests.simulation.clock_faults import require_schedule_to_go_on
from tests.simulation.disasters import Disaster
from tests.simulation.episodes import Episode
from tests.simulation.healing import heal
from tests.simulation.leaks import require_no_leak
from tests.simulation.machines import SETTLING_S
from tests.simulation.outages import can_play_outage, play_outage
from tests.simulation.pack_workload import PackWorkload
from tests.simulation.packs import PackDisaster, PackEpisode, begin_sharing, play_disk_swap
from tests.simulation.plans import PARTS, whole_life
from tests.simulation.reshapes import prepare_reshape
from tests.simulation.sandbox import sandbox, small_batches
from tests.simulation.slow_puts import play_slow_put
from tests.simulation.store import KEYS, Store
from tests.simulation.version_workload import VersionWorkload
from tests.simulation.versions import (
    VersionDisaster,
    VersionEpisode,
    begin_versions,
    free_versions,
    prepare_versions,
)
from tests.simulation.workload import Workload

LONGEST_RUN_S = 3600
"""Of virtual time, not counting the hours that are skipped."""
TOLD_EVENTS = 80


def simulate(seed, only=None):
    """Returns the counts of what happened, and a digest of every request. Raises on a violation.

    `only` names one of PARTS, to be played in place of a whole life.
    """
    rng, chance = random.Random(seed), random.Random(f"{seed} machines")
    with tempfile.TemporaryDirectory() as folder, sandbox(chance) as runner, ExitStack() as limits:
        store = Store(rng, chance)
        plan = PARTS[only](rng) if only else whole_life(rng)
        if plan.packs or plan.versions:
            limits.enter_context(small_batches())
        try:
            runner.run(asyncio.wait_for(_live(store, seed, plan, Path(folder)), LONGEST_RUN_S))
            store.raise_bugs()
        except BaseException as error:
            error.add_note("\n".join([str(store.promises.shapes), *store.story[-TOLD_EVENTS:]]))
            error.add_note("\n".join(map(repr, store.network.bugs)))
            option = f" --only {only}" if only else ""
            error.add_note(f"Replay it with: python -m tests.simulation {seed}{option}")
            raise
        return store.counts, store.network.trace.hexdigest()


def _kinds(plan):
    if plan.versions:
        return VersionWorkload, VersionEpisode, VersionDisaster
    if plan.packs:
        return PackWorkload, PackEpisode, PackDisaster
    return Workload, Episode, Disaster


async def _live(store, seed, plan, folder):
    workload_kind, episode_kind, disaster_kind = _kinds(plan)
    rng, work = store.rng, workload_kind(store)
    disaster = disaster_kind(store, work, folder / "backup")
    if plan.versions:
        prepare_versions(store, work, folder)
    await store.start()
    await asyncio.sleep(SETTLING_S)
    if plan.versions:
        await begin_versions(store, work)
    else:
        for key in KEYS[1:]:
            await work.attempt(work.put, key)
    if plan.packs:
        await begin_sharing(store, work)
    # Each part draws afresh, so that a change to the product seldom changes what a seed plays.
    for played in range(plan.episodes + 1):
        if plan.disaster and played == plan.backup_after:
            await disaster.take_backup()
        if played < plan.episodes:
            rng.seed(f"{seed} episode {played}")
            if played == plan.reshape_in_episode:
                await prepare_reshape(store)
            await episode_kind(store, work).play()
            await heal(store, work)
    if plan.disk_swap:
        rng.seed(f"{seed} disk swap")
        await play_disk_swap(store, work)
        await heal(store, work)
    if plan.outage and can_play_outage(store):
        rng.seed(f"{seed} outage")
        await play_outage(store, work)
        await heal(store, work)
    if plan.slow_put:
        rng.seed(f"{seed} slow put")
        await play_slow_put(store, work)
        await heal(store, work)
    if plan.disaster:
        rng.seed(f"{seed} disaster")
        if plan.reshape_in_disaster:
            await prepare_reshape(store)
        await disaster.play()
    if plan.packs or plan.versions:
        store.oracle.check_every_cluster_is_sealed()
    await require_schedule_to_go_on(store)
    if plan.versions:
        await free_versions(store, work)
    await require_no_leak(store)
    await store.coordinator.engine.close()
