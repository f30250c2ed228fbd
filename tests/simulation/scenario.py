"""One seeded life of a store: episodes of work under faults, each followed by healing.

An episode picks its victims from what `status` says the store survives: one cluster, or some nodes.
Only they suffer. The coordinator and the clients may fail at any time.
"""

import asyncio
import random
from collections import Counter
from contextlib import suppress
from pathlib import Path

from decastore import Conflict, DecastoreError, LeaseExpired, NotFound, Unreachable
from decastore_coding.codes import ProductCode
from decastore_coordinator.settings import CoordinatorSettings
from decastore_protocol.limits import NODE_DOWN_AFTER_S, SEGMENT_STRIPES, default_clusters
from decastore_protocol.shard import decode_head, head_size
from tests.simulation.machines import CoordinatorMachine, NodeMachine, client_on
from tests.simulation.model import LATEST_ARRIVAL_S, Model
from tests.simulation.network import Host, Network, damaged
from tests.simulation.sandbox import sandbox

SHAPES = {  # Code, clusters, nodes in each, spread; and how often. Small ones are quick.
    ("6,4x6,4", 3, 2, False): 10,
    ("5,3x6,4", 3, 2, True): 4,
    ("4,2x4,2", 2, 3, False): 4,
    ("8,6x7,6", 4, 2, False): 4,
    ("12,10x12,10", 4, 3, False): 1,
}
KEYS = ("a", "b", "c/d", "\N{SNOWMAN}")
CHUNK_BYTES = 16
SMALL_BYTES = 40
LEASE_S = 10.0
EPISODES = 2
STEPS = 7
LONGEST_RUN_S = 3600


def simulate(seed):
    """Returns the counts of what happened, and a digest of every request. Raises on a violation."""
    rng = random.Random(seed)
    with sandbox(rng) as runner:
        scenario = Scenario(rng)
        try:
            runner.run(asyncio.wait_for(scenario.run(), LONGEST_RUN_S))
            for bug in scenario.network.bugs:
                raise bug
        except BaseException as error:
            error.add_note("\n".join(scenario.story[-40:]))
            error.add_note("\n".join(map(repr, scenario.network.bugs)))
            error.add_note(f"Replay it with: python -m tests.simulation {seed}")
            raise
    return scenario.counts, scenario.network.trace.hexdigest()


class Scenario:
    def __init__(self, rng):
        self.rng = rng
        self.network = Network(rng)
        self.model = Model()
        self.counts = Counter()
        self.story = []
        self.victims = []
        self.may_drain = self.coordinator_harmed = False
        [(code, clusters, nodes, spread)] = rng.choices(list(SHAPES), list(SHAPES.values()))
        self.settings = CoordinatorSettings(
            data=Path(),
            code=ProductCode.parse(code),
            clusters=default_clusters(clusters),
            spread=spread,
            chunk_size=CHUNK_BYTES,
            small_object_size=SMALL_BYTES,
            upload_lease=LEASE_S,
            repair_lease=LEASE_S / 2,
        )
        self.coordinator = CoordinatorMachine(self.network, rng, self.settings)
        self.nodes = [
            NodeMachine(self.network, rng, f"{cluster}-{number + 1}", cluster)
            for cluster in self.settings.clusters
            for number in range(nodes)
        ]
        self.admin = client_on(Host(self.network))

    async def run(self):
        await self.coordinator.start()
        await self._start_all()
        for key in KEYS[1:]:
            await self.put(Host(self.network), key)
        for _ in range(EPISODES):
            await self._choose_victims()
            for _ in range(STEPS):
                await self._step()
            await self._heal()
        if self.rng.random() < 0.25:
            await self._lose_the_catalog()
        await self._demand_no_leak()
        await self.coordinator.engine.close()

    def tell(self, event, detail=""):
        self.counts[event] += 1
        self.story.append(f"{asyncio.get_running_loop().time():8.3f} {event} {detail}")

    # Work

    async def put(self, host, key):
        stripe_bytes = self.settings.code.dimension * CHUNK_BYTES
        stripes = SEGMENT_STRIPES if self.rng.random() < 0.02 else self.rng.choice([1, 1, 2])
        size = self.rng.choice([0, SMALL_BYTES, SMALL_BYTES * 2, stripes * stripe_bytes])
        data = self.rng.randbytes(max(0, size + self.rng.choice([-1, 0, 1])))
        with self.model.writing(key, data):
            await client_on(host).put(key, data)

    async def stalled_put(self, host, key):
        """The client freezes for longer than its lease, and gc may run meanwhile."""
        data = self.rng.randbytes(2 * self.settings.code.dimension * CHUNK_BYTES)

        async def freeze():
            await asyncio.sleep(2 * LEASE_S)
            if self.rng.random() < 0.5:
                with suppress(DecastoreError):
                    await self.admin.gc(grace=0)
            host.awake.set()

        async def stalling():
            yield data[:-1]
            await asyncio.sleep(0.1)
            host.awake.clear()
            host.spawn(freeze())
            yield data[-1:]

        await client_on(host).put(key, stalling())
        raise AssertionError("A put was committed after its lease had expired.")

    async def delete(self, host, key):
        with self.model.writing(key, None), suppress(NotFound):
            await client_on(host).delete(key)

    async def get(self, host, key):
        with self.model.reading(key) as saw:
            try:
                saw(await client_on(host).get(key))
            except NotFound as error:
                if "during the read" not in str(error):
                    saw(None)

    async def repair(self, host, _):
        report = await client_on(host).repair()
        assert not report.unrecoverable, report.unrecoverable

    async def scrub(self, host, _):
        await client_on(host).scrub()

    async def gc(self, host, _):
        await client_on(host).gc(grace=4 * LEASE_S)

    async def rebalance(self, host, _):
        await client_on(host).rebalance()

    async def drain(self, host, _):
        if self.may_drain:
            with suppress(Conflict):
                await client_on(host).drain(self.rng.choice(self.nodes).name)

    async def _step(self):
        """A fault, and a few operations at once, any of whose clients may be killed."""
        rng = self.rng
        await self._fault()
        weights = {self.put: 8, self.get: 6, self.delete: 2, self.stalled_put: 0.4}
        weights |= {self.repair: 3, self.scrub: 1, self.gc: 2, self.rebalance: 1, self.drain: 1}
        acts = rng.choices(list(weights), list(weights.values()), k=rng.randint(1, 3))
        tasks = []
        for act, key in zip(acts, rng.sample(KEYS, len(acts)), strict=True):
            host = Host(self.network)
            tasks.append(
                host.spawn(self._attempt(act, host, rng.choice(KEYS) if act == self.get else key))
            )
            if rng.random() < 0.15:
                self.tell("client crash", act.__name__)
                asyncio.get_running_loop().call_later(rng.uniform(0, 0.1), self._kill, host)
        await asyncio.wait(tasks)
        for bug in self.network.bugs:
            raise bug

    @staticmethod
    def _kill(host):
        host.crash()
        host.awake.clear()  # So that its last words, such as an abort, go nowhere.

    async def _attempt(self, act, host, key):
        self.tell(act.__name__, key)
        try:
            await act(host, key)
        except (Unreachable, LeaseExpired) as error:
            self.tell("refused", f"{act.__name__} {key}: {error}")
            assert act != self.get or self.coordinator_harmed, "A get failed for no good reason."

    # Faults

    async def _choose_victims(self):
        tolerates = (await self.admin.status()).tolerates
        assert tolerates.clusters >= 1 and tolerates.nodes >= 1, tolerates
        if self.rng.random() < 0.5:
            cluster = self.rng.choice(self.settings.clusters)
            self.victims = [node for node in self.nodes if node.cluster == cluster]
        else:
            self.victims = self.rng.sample(self.nodes, self.rng.randint(1, tolerates.nodes))
        # A drain may lower the number of nodes that the store survives.
        self.may_drain = len({node.cluster for node in self.victims}) == 1
        self.tell("episode", [node.name for node in self.victims])

    async def _fault(self):
        rng = self.rng
        fault = rng.choice(
            [
                *("node crash", "node crash at a write", "blank disk", "restart", "hang"),
                *("rot", "rot", "full disk", "flaky link"),
                *("coordinator crash", "flaky coordinator", "blackout"),
            ]
        )
        chosen = rng.sample(self.victims, rng.randint(1, len(self.victims)))
        self.tell(fault, [node.name for node in chosen])
        self.coordinator_harmed |= "coordinator" in fault
        if fault == "coordinator crash":
            self.coordinator.engine.fuse = rng.randrange(12)
        elif fault == "flaky coordinator":
            self.coordinator.flakiness = 0.1
        elif fault == "blackout":
            await self._calm()
            for node in self.nodes:
                node.crash()
            await self._start_all()
        else:
            for node in chosen:
                self._harm(node, fault)

    def _harm(self, node, fault):
        rng = self.rng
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
                node.awake.clear()
                asyncio.get_running_loop().call_later(rng.uniform(1, 12), node.awake.set)
            case "full disk":
                node.platter.full = True
            case "flaky link":
                node.flakiness = 0.3
            case "rot":
                for path, file in node.platter.files():
                    if path.startswith(("shards", "seals")) and rng.random() < 0.5:
                        file.data = file.synced = damaged(file.data, rng)

    # Healing, and what must then hold

    async def _calm(self):
        self.coordinator.engine.fuse, self.coordinator.flakiness = None, 0.0
        for node in self.nodes:
            node.disk.fuse, node.flakiness, node.platter.full = None, 0.0, False
            node.awake.set()
        while self.coordinator.routes is None:
            await asyncio.sleep(0.5)

    async def _start_all(self):
        for node in self.nodes:
            node.start()
        while sum(n.state != "down" for n in (await self.admin.status()).nodes) < len(self.nodes):
            await asyncio.sleep(0.5)

    async def _heal(self):
        self.tell("heal")
        self.coordinator_harmed = False
        await self._calm()
        await asyncio.sleep(LATEST_ARRIVAL_S)
        await self._start_all()
        self.admin = admin = client_on(Host(self.network))
        for node in (await admin.status()).nodes:
            if node.state != "up":
                await admin.undrain(node.name)
        await admin.gc(grace=0)
        for report in ((await admin.scrub()).repair, await admin.rebalance()):
            assert not report.unrecoverable and not report.left_undone, report
        status = await admin.status()
        assert (status.health, status.notes) == ("healthy", ()), status.notes
        for key in KEYS:
            await self.get(Host(self.network), key)

    async def _lose_the_catalog(self):
        """With a cluster gone too, and with deletes and overwrites that gc has not seen."""
        self.tell("catalog lost")
        for act, key in zip((self.put, self.delete), self.rng.sample(KEYS, 2), strict=True):
            await act(Host(self.network), key)
        cluster = self.rng.choice(self.settings.clusters)
        for node in self.nodes:
            if node.cluster == cluster:
                node.crash()
        await self.coordinator.replace_catalog()
        await asyncio.sleep(2 * NODE_DOWN_AFTER_S)
        assert not (await self.admin.rebuild_catalog()).incomplete
        for key in KEYS:
            await self.get(Host(self.network), key)
        await self._heal()

    async def _demand_no_leak(self):
        admin = self.admin
        found = await admin.scrub(dry_run=True)
        assert (found.corrupt, found.missing) == (0, 0), found.findings
        assert (await admin.gc(grace=0)).shards_unknown == 0
        keys = [found.key async for found in admin.list()]
        files = [(path, file.data) for node in self.nodes for path, file in node.platter.files()]
        shards = [data for path, data in files if path.startswith("shards")]
        assert all(len(data) == head_size(data) + decode_head(data).chunks_bytes for data in shards)
        held_bytes = sum(decode_head(data).chunks_bytes for data in shards)
        assert held_bytes == sum([(await admin.stat(key)).stored_bytes for key in keys])
        for key in keys:
            await admin.delete(key)
        await admin.gc(grace=0)
        for node in self.nodes:
            left = [path for path, _ in node.platter.files()]
            assert left == ["charter", "identity.json"], (node.name, left)
