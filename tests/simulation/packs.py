"""The parts of a life in which objects share blobs. Its faults are those of any other life.

There are more keys, so that a pack has several objects. And the oracle looks at the disks whenever
a node has freed a blob or stored a tombstone, since these races are over within a step.
"""

import asyncio

from decastore_protocol.api import node as node_api
from tests.simulation.disasters import REFUSALS, Disaster
from tests.simulation.episodes import FAULTS, Episode
from tests.simulation.machines import SETTLING_S
from tests.simulation.store import KEYS
from tests.simulation.survival import by_cluster

PACK_KEYS = (*KEYS, *(f"e/{number}" for number in range(6)))
FREEING = {call.path for call in (node_api.DROP_BLOBS, node_api.DROP_SHARDS)}
BURYING = {
    call.path
    for call in (node_api.PUT_SEAL, node_api.PUT_SEALS, node_api.BURY_SEAL, node_api.BURY_SEALS)
}
MAX_COORDINATOR_REQUESTS = 30
"""About as many as it sends to the nodes for one act."""
MAX_COMMITS = 10
"""Likewise, of its transactions."""


async def begin_sharing(store, work):
    """Beside the loose objects that it has, the store gets a pack and some copies."""

    def check(path):
        if path in FREEING:
            store.oracle.check_seals()
        elif path in BURYING:
            store.moves.check_seals()

    store.network.on_served = check
    store.keys, store.audit = PACK_KEYS, store.rng.choice([None, False])
    await store.upgrade(store.client())
    await work.attempt(work.put_in_bulk, PACK_KEYS[len(KEYS) + 1 :])
    await work.attempt(work.copy, (KEYS[0], PACK_KEYS[len(KEYS)]))


async def play_disk_swap(store, work):
    """A repair alone, with no scrub, must give a cluster's new disks all of their seals."""
    cluster = store.rng.choice(by_cluster(store.nodes))
    store.tell("disks swapped", cluster[0].cluster)
    for node in cluster:
        node.replace_disk()
    await asyncio.sleep(SETTLING_S)
    await work.attempt(work.repair)
    store.oracle.check_every_cluster_is_sealed()


class PackEpisode(Episode):
    steps = 5
    faults = (*FAULTS, *2 * ("coordinator crash at a request", "coordinator crash at a switch"))

    def _choose(self):
        rng, work = self._rng, self._work
        weights = _writes(work) | {work.get: 1, work.paused_get: 2, work.get_in_bulk: 2}
        weights |= {work.gc_from_catalog: 5, work.gc_without_grace: 1, work.packing_worker: 1}
        weights |= {work.repair: 2, work.scrub: 0.5, work.rebalance: 0.5}
        chosen = work.choose(weights, rng.randint(2, 4))
        if self._store.coordinator.engine.dies_at_a_switch:
            chosen += [(work.pack, ""), (work.gc_from_catalog, "")]
        elif rng.random() < 0.6:
            chosen.append((work.reshape if self._store.reshaping else work.pack, ""))
        return [(act, keys, rng.uniform(0, 0.08)) for act, keys in chosen]

    async def _fault(self, fault):
        await super()._fault(fault)
        if fault == "coordinator crash at a request":
            _crash_at_a_request(self._store)
        elif fault == "coordinator crash at a switch":
            self._store.coordinator.engine.dies_at_a_switch = True


class PackDisaster(Disaster):
    async def play(self):
        self._store.audit = None  # After a recovery, gc makes an audit however large the store is.
        await super().play()

    async def _change_things(self):
        await self._some_acts(self._rng.randint(1, 3))
        if self._rng.random() < 0.6:  # This leaves no seal of objects that an old catalog has.
            await self._attempt(self._work.delete_in_bulk, (self._any_key(),))
            await self._attempt(self._work.gc_from_catalog)
        if self._rng.random() < 0.3:
            await super()._change_things()

    async def _lose_catalog(self, loss):
        if self._rng.random() < 0.6:
            await self._cut_an_act()
        await super()._lose_catalog(loss)

    async def _carry_on(self):
        await self._some_acts(self._rng.randint(0, 2))
        await super()._carry_on()

    def _weights(self):
        return _writes(self._work)

    async def _some_acts(self, count):
        for _ in range(count):
            [(act, keys)] = self._work.choose(self._weights(), 1)
            with self._store.oracle.sparing_live_chunks():
                await self._attempt(act, keys)

    async def _cut_an_act(self):
        """The coordinator dies in the middle of it, and the client does not try again."""
        store, work, host = self._store, self._work, self._store.host()
        [(act, keys)] = work.choose(self._weights() | {work.move: 6, work.pack: 6}, 1)
        store.tell("act cut before a loss", act.__name__)
        if act == work.pack and self._rng.random() < 0.5:
            store.coordinator.engine.dies_at_a_switch = True
        elif self._rng.random() < 0.5:
            _crash_at_a_request(store)
        else:
            store.coordinator.engine.fuse = self._rng.randrange(2 * MAX_COMMITS)
        running = host.spawn(work.attempt(act, keys, host=host, may_raise=REFUSALS))
        await asyncio.wait([running], timeout=0.4)  # Sooner than a coordinator restarts.
        host.kill()
        store.coordinator.calm()
        await store.coordinator.running()
        store.raise_bugs()


def _writes(work):
    puts = {work.put_in_bulk: 3, work.put_together: 2, work.put: 3}
    deletes = {work.delete_in_bulk: 2, work.delete_together: 0.5, work.delete: 1.5}
    return puts | deletes | {work.copy: 3, work.move: 3, work.pack: 2}


def _crash_at_a_request(store):
    count = store.rng.randint(1, MAX_COORDINATOR_REQUESTS)
    store.coordinator.after_requests(count, store.coordinator.crash_and_restart)
