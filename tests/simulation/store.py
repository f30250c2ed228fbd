"""The machines of one simulated store, what is known of its contents, and the story so far."""

import asyncio
from collections import Counter
from pathlib import Path

from decastore_coding.codes import ProductCode
from decastore_coordinator.settings import CoordinatorSettings
from tests.simulation.clock import now
from tests.simulation.identities import Identities
from tests.simulation.machines import CoordinatorMachine, NodeMachine, client_on
from tests.simulation.model import Model
from tests.simulation.moves import Moves
from tests.simulation.network import Host, Network
from tests.simulation.oracle import Oracle
from tests.simulation.promises import Promises
from tests.simulation.shapes import first_shape

KEYS = ("a", "b", "c/d", "\N{SNOWMAN}")
CHUNK_BYTES = 16
SMALL_BYTES = 40
LEASE_S = 10.0
FORMAT_1_SHARE = 0.3
"""Of the stores whose shape format 1 can have."""


class Store:
    def __init__(self, rng, chance):
        """`rng` picks the faults and the work; `chance` decides delays and what a crash loses."""
        self.rng = rng
        self.network = Network(chance)
        self.keys = KEYS
        self.audit = None
        """False if the operator's gc works from the catalog alone, as in a large store."""
        self.reminders = ()
        """The beginnings of the notes that `status` may have for a healthy store."""
        self.model = Model()
        self.counts = Counter()
        self.story = []
        self._chance = chance
        shape = first_shape(rng)
        form = 1 if shape.survive == "cluster" and rng.random() < FORMAT_1_SHARE else 2
        settings = CoordinatorSettings(
            data=Path(),
            code=ProductCode.parse(shape.code),
            clusters=shape.clusters,
            spread=shape.spread,
            survive=shape.survive,
            nodes=(shape.nodes,),
            chunk_size=CHUNK_BYTES,
            small_object_size=SMALL_BYTES,
            upload_lease=LEASE_S,
            repair_lease=LEASE_S / 2,
        )
        self.stripe_bytes = settings.code.dimension * CHUNK_BYTES
        self.coordinator = CoordinatorMachine(self.network, chance, settings)
        self.coordinator.on_switch = self._check_switch
        self.nodes = []
        self.promises = Promises(shape, self.nodes, form)
        self.oracle = Oracle(self.promises, self.nodes, self.coordinator, self.model)
        self.moves = Moves(self.nodes, self.coordinator, self.model)
        self.identities = Identities()
        for name in shape.clusters:
            self.add_cluster(name)

    @property
    def shape(self):
        """The one that it has, or is being given."""
        return self.promises.shapes[-1]

    @property
    def reshaping(self):
        return len(self.promises.shapes) > 1

    async def start(self):
        [form] = self.promises.formats
        self.tell(f"format {form}", self.shape)
        self.tell(f"survives {self.shape.survive}")
        if form == 1:
            await self.coordinator.create_store_of_format_1()
        await self.coordinator.start()
        await self.start_nodes()

    def add_cluster(self, name):
        self.nodes += [
            NodeMachine(self.network, self._chance, f"{name}-{number + 1}", name)
            for number in range(self.shape.nodes)
        ]

    def remove_cluster(self, name):
        """Its machines stop, and their disks are never seen again."""
        for node in [node for node in self.nodes if node.cluster == name]:
            node.crash()
            self.nodes.remove(node)

    async def upgrade(self, client):
        if self.promises.formats != {2}:
            self.promises.formats.add(2)
            assert await client.upgrade() == 2
            self.promises.formats = {2}
            self.tell("upgraded")

    async def reshape(self, client, rate=None):
        """The operator's command for the latest shape. Repeating it resumes the reshape."""
        shape = self.shape
        return await client.reshape(
            clusters=shape.clusters,
            code=shape.code,
            survive=shape.survive,
            spread=shape.spread,
            rate=rate,
        )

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

    def _check_switch(self, old, new):
        self.tell("switch into a pack" if new.packed else "switch", new.key)
        try:
            self.oracle.check_switch(old, new)
        except AssertionError as violation:  # The request that made the switch may be dead.
            self.network.bugs.append(violation)
