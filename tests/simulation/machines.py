"""The real node, coordinator and client, on simulated machines."""

import asyncio
from pathlib import Path

from decastore import Client, Unreachable
from decastore._session import Session
from decastore_coordinator.catalog.sqlite import SqliteEngine
from decastore_coordinator.catalog.tables import Catalog
from decastore_coordinator.maintenance import maintain
from decastore_coordinator.service import coordinator_routes
from decastore_coordinator.state import Current
from decastore_coordinator.tokens import Tokens
from decastore_node.folder import DataFolder
from decastore_node.heartbeat import Heartbeats
from decastore_node.service import NodeService
from tests.simulation.disk import Platter, PowerCut, SimulatedDisk
from tests.simulation.network import COORDINATOR, Host
from tests.support.grid import SECRET, TOKEN

COORDINATOR_URL = f"http://{COORDINATOR}"


class NodeMachine(Host):
    def __init__(self, network, rng, name, cluster):
        super().__init__(network)
        network.hosts[name] = self
        self.name, self.cluster, self._rng = name, cluster, rng
        self.platter = Platter()

    def start(self):
        if self.routes is None:
            blank = not self.platter.top.entries
            self.disk = SimulatedDisk(self.platter, self.crash)
            folder = DataFolder(self.disk, name=self.name, cluster=self.cluster, init=blank)
            heartbeats, url = Heartbeats(folder, SECRET, self), f"http://{self.name}"
            self.routes = NodeService(folder, SECRET, heartbeats).routes()
            self.spawn(heartbeats.run(COORDINATOR_URL, url, url))

    def crash(self):
        super().crash()
        self.disk.dead = True
        self.platter.lose_power(self._rng)

    def replace_disk(self):
        self.crash()
        self.platter = Platter()
        self.start()


class FailingEngine(SqliteEngine):
    """SQLite in memory. Its user may die at a commit, or be told that a commit timed out."""

    def __init__(self, machine, rng):
        super().__init__(Path(":memory:"))
        self._machine, self._rng = machine, rng
        self.fuse = None

    async def require_room(self):
        pass

    async def commit(self, change):
        self._burn()
        applied = await super().commit(change)
        self._burn()
        if self._rng.random() < self._machine.flakiness / 4:
            raise Unreachable("The catalog timed out.")
        return applied

    def _burn(self):
        if self.fuse is not None:
            self.fuse -= 1
            if self.fuse < 0:
                self.fuse = None
                self._machine.crash()
                asyncio.get_running_loop().call_later(0.5, self._machine.start)
                raise PowerCut


class CoordinatorMachine(Host):
    def __init__(self, network, rng, settings):
        super().__init__(network)
        network.hosts[COORDINATOR] = self
        self._settings, self._rng = settings, rng
        self.engine = FailingEngine(self, rng)

    def start(self):
        return self.spawn(self._start())

    async def replace_catalog(self):
        self.crash()
        await self.engine.close()
        self.engine = FailingEngine(self, self._rng)
        await self.start()

    async def _start(self):
        current = await Current.open(self._settings, Catalog(self.engine), SECRET, self)
        self.routes = coordinator_routes(current, Tokens(TOKEN, SECRET))
        self.spawn(maintain(current))


def client_on(host):
    client = Client.__new__(Client)
    client._session = Session(host, [COORDINATOR_URL], TOKEN, external=False)
    return client
