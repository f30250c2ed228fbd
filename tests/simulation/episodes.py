"""An episode: work goes on while victims suffer, of whom the store must survive losing all.

Only the victims' disks and links are harmed. The coordinator and the clients may fail at any time,
any clock may jump, and the power may fail everywhere.
"""

import asyncio
import errno

from decastore import LeaseExpired, Unreachable, WriteRefused
from decastore_protocol.grants import EXPIRED_MESSAGE
from tests.simulation import clock_faults
from tests.simulation.healing import calm
from tests.simulation.network import damaged
from tests.simulation.reshapes import MAX_REQUESTS

FAULTS = (
    *("node crash", "node crash at a write", "blank disk", "restart", "hang", "flaky link"),
    *("rot", "rot", "full disk", "failing writes", "unreadable files"),
    *("coordinator crash", "flaky coordinator", "blackout", "clock jump"),
)


class Episode:
    steps = 7
    faults = FAULTS

    def __init__(self, store, work):
        self._store, self._work, self._rng = store, work, store.rng
        self._victims = store.promises.survivable_victims(store.rng)
        self._coordinator_harmed = False

    async def play(self):
        self._store.tell("episode", [node.name for node in self._victims])
        for _ in range(self.steps):
            # A reshape gets little done among many faults, so it has fewer of them.
            if not self._store.reshaping or self._rng.random() < 0.7:
                await self._fault(self._rng.choice(self.faults))
            await self._step()
            if self._rng.random() < 0.25:
                await self._attempt(self._work.status)

    def _choose(self):
        """The acts of one step, each with its key and the seconds after which it begins."""
        rng, work = self._rng, self._work
        weights = {work.put: 8, work.get: 6, work.delete: 2, work.stalled_put: 0.4}
        weights |= {work.repair: 3, work.scrub: 1, work.gc: 2, work.rebalance: 1}
        weights |= {work.paused_get: 1, work.gc_without_grace: 1, work.worker: 0.4}
        if self._store.reshaping:
            weights |= {
                work.gc_without_grace: 3,
                work.worker: 1,
                work.delete: 4,
            }
        # A drain may lower the number of nodes that the store survives.
        weights[work.drain] = len({node.cluster for node in self._victims}) == 1
        acts = rng.choices(list(weights), list(weights.values()), k=rng.randint(1, 3))
        keys = rng.sample(self._store.keys, len(acts))
        if self._store.reshaping and rng.random() < 0.6:
            acts, keys = [*acts, work.paused_get, work.reshape], [*keys, "", ""]
        for act, key in zip(acts, keys, strict=True):
            key = rng.choice(self._store.keys) if act in work.reads else key
            # Beside a reshape, the others begin at any step of its rewrites.
            delay_s = rng.uniform(0, 0.05) if work.reshape in acts and act != work.reshape else 0
            yield act, key, delay_s

    async def _step(self):
        """A few operations at once, any of whose clients may be killed."""
        rng, work, tasks = self._rng, self._work, []
        for act, key, delay_s in self._choose():
            host = self._store.host()
            tasks.append(host.spawn(self._attempt(act, key, host, delay_s)))
            if rng.random() < (0.5 if act == work.reshape else 0.15):
                self._store.tell("client crash", act.__name__)
                if act == work.reshape:
                    host.after_requests(rng.randint(1, MAX_REQUESTS), host.kill)
                else:
                    asyncio.get_running_loop().call_later(rng.uniform(0, 0.1), host.kill)
        await asyncio.wait(tasks)
        self._store.raise_bugs()
        self._store.oracle.check_seals()

    async def _attempt(self, act, key="", host=None, delay_s=0):
        if delay_s:
            await asyncio.sleep(delay_s)
        try:
            done = await self._work.attempt(
                act, key, host=host, may_raise=(Unreachable, LeaseExpired)
            )
        except WriteRefused as refusal:
            # Nodes can learn that the coordinator's clock was set back only while it answers.
            unheard = self._coordinator_harmed and self._store.counts["coordinator clock back"]
            if not (unheard and EXPIRED_MESSAGE in str(refusal)):
                raise
            self._store.tell("refused", repr(refusal))
            return
        if act in self._work.reads:
            assert done or self._coordinator_harmed, "A get failed for no good reason."

    async def _fault(self, fault):
        store, rng = self._store, self._rng
        chosen = self._victims and rng.sample(self._victims, rng.randint(1, len(self._victims)))
        store.tell(fault, [node.name for node in chosen])
        self._coordinator_harmed |= "coordinator" in fault
        match fault:
            case "coordinator crash":
                store.coordinator.engine.fuse = rng.randrange(12)
            case "flaky coordinator":
                store.coordinator.flakiness = 0.1
            case "clock jump":
                await clock_faults.jump(store)
            case "blackout":
                await calm(store)
                for node in store.nodes:
                    node.crash()
                await store.start_nodes()
            case _:
                for node in chosen:
                    self._harm(node, fault)

    def _harm(self, node, fault):
        rng = self._rng
        match fault:
            case "node crash":
                node.crash()
            case "node crash at a write" if node.platter.top.entries.get("shards"):
                node.disk.fuse = rng.randrange(20)
            case "blank disk":
                self._store.oracle.expect_harm(node)
                node.replace_disk()
            case "restart":
                node.start()
            case "hang":
                node.hang(rng.uniform(1, 12))
            case "flaky link":
                node.flakiness = 0.3
            case "full disk":
                node.platter.full = True
            case "failing writes":
                node.platter.write_errno = rng.choice([errno.EROFS, errno.EIO, errno.EACCES])
            case "rot":
                for file in self._some_files(node):
                    file.data = file.synced = damaged(file.data, rng)
            case "unreadable files":
                for file in self._some_files(node):
                    if rng.random() < 0.5:
                        file.open_errno = rng.choice([errno.EACCES, errno.EIO])
                    else:
                        file.read_errno = errno.EIO

    def _some_files(self, node):
        self._store.oracle.hidden_damage = True
        self._store.oracle.expect_harm(node)
        return [
            file
            for path, file in node.platter.files()
            if path.startswith(("shards", "seals")) and self._rng.random() < 0.5
        ]
