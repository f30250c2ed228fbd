"""The machines of one simulated store, what is known of its contents, and the story so far."""

import asyncio
from collections import Counter
from pathlib import Path

from decastore_coding.codes import ProductCode
from decastore_coordinator.settings import CoordinatorSettings
from decastore_protocol.limits import default_clusters
from tests.simulation.clock import now
from tests.simulation.machines import CoordinatorMachine, NodeMachine, client_on
from tests.simulation.model import Model
from tests.simulation.network import Host, Network
from tests.simulation.oracle import Oracle
from tests.simulation.shapes import SHAPES

KEYS = ("a", "b", "c/d", "\N{SNOWMAN}")
CHUNK_BYTES = 16
SMALL_BYTES = 40
LEASE_S = 10.0


class Store:
    def __init__(self, rng, chance):
        """`rng` picks the faults and the work; `chance` decides delays and what a crash loses."""
        self.rng = rng
        self.network = Network(chance)
        self.model = Model()
        self.counts = Counter()
        self.story = []
        [self.shape] = rng.choices(SHAPES, [shape.weight for shape in SHAPES])
        settings = CoordinatorSettings(
            data=Path(),
            code=ProductCode.parse(self.shape.code),
            clusters=default_clusters(self.shape.clusters),
            spread=self.shape.spread,
            chunk_size=CHUNK_BYTES,
            small_object_size=SMALL_BYTES,
            upload_lease=LEASE_S,
            repair_lease=LEASE_S / 2,
        )
        self.stripe_bytes = settings.code.dimension * CHUNK_BYTES
        self.coordinator = CoordinatorMachine(self.network, chance, settings)
        self.nodes = [
            NodeMachine(self.network, chance, f"{cluster}-{number + 1}", cluster)
            for cluster in settings.clusters
            for number in range(self.shape.nodes)
        ]
        self.oracle = Oracle(self.shape, self.nodes, self.model)

    def host(self):
        """A new machine for a client."""
        return Host(self.network)

    def client(self):
        """A new client, which remembers no node as having failed it."""
        return client_on(self.host())

    def running(self):
        return [node for node in self.nodes if node.routes]

    def tell(self, event, detail=""):
        self.counts[event] += 1
        self.story.append(f"{now():9.3f} {event} {detail}")

    def raise_bugs(self):
        for bug in self.network.bugs:
            raise bug

    async def checked_status(self):
        running, status = self.running(), await self.client().status()
        self.oracle.check_status(status, running)
        return status

    async def start_nodes(self):
        """Start all that are stopped, and give them the time to report."""
        for node in self.nodes:
            node.start()
        await asyncio.sleep(1.0)
