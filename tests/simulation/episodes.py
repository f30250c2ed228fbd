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
from tests.simulation.store import KEYS

STEPS = 7
FAULTS = (
    *("node crash", "node crash at a write", "blank disk", "restart", "hang", "flaky link"),
    *("rot", "rot", "full disk", "failing writes", "unreadable files"),
    *("coordinator crash", "flaky coordinator", "blackout", "clock jump"),
)


class Episode:
    def __init__(self, store, work):
        self._store, self._work, self._rng = store, work, store.rng
        self._victims = store.oracle.survivable_victims(store.rng)
        self._coordinator_harmed = False

    async def play(self):
        self._store.tell("episode", [node.name for node in self._victims])
        for _ in range(STEPS):
            await self._fault(self._rng.choice(FAULTS))
            await self._step()
            if self._rng.random() < 0.25:
                await self._attempt(self._work.status)

    async def _step(self):
        """A few operations at once, any of whose clients may be killed."""
        rng, work = self._rng, self._work
        weights = {work.put: 8, work.get: 6, work.delete: 2, work.stalled_put: 0.4}
        weights |= {work.repair: 3, work.scrub: 1, work.gc: 2, work.rebalance: 1}
        # A drain may lower the number of nodes that the store survives.
        weights[work.drain] = len({node.cluster for node in self._victims}) == 1
        acts = rng.choices(list(weights), list(weights.values()), k=rng.randint(1, 3))
        tasks = []
        for act, key in zip(acts, rng.sample(KEYS, len(acts)), strict=True):
            host = self._store.host()
            key = rng.choice(KEYS) if act == work.get else key
            tasks.append(host.spawn(self._attempt(act, key, host)))
            if rng.random() < 0.15:
                self._store.tell("client crash", act.__name__)
                asyncio.get_running_loop().call_later(rng.uniform(0, 0.1), _kill, host)
        await asyncio.wait(tasks)
        self._store.raise_bugs()

    async def _attempt(self, act, key="", host=None):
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
        if act == self._work.get:
            assert done or self._coordinator_harmed, "A get failed for no good reason."

    async def _fault(self, fault):
        store, rng = self._store, self._rng
        chosen = rng.sample(self._victims, rng.randint(1, len(self._victims)))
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
        return [
            file
            for path, file in node.platter.files()
            if path.startswith(("shards", "seals")) and self._rng.random() < 0.5
        ]


def _kill(host):
    host.crash()
    host.awake.clear()  # So that its last words, such as an abort, go nowhere.
