"""The real node, coordinator and client, on simulated machines."""

import asyncio
import math
from dataclasses import replace
from functools import partial
from pathlib import Path

from decastore import Client, Unreachable
from decastore_coordinator.auth.tokens import Tokens
from decastore_coordinator.catalog.engine import Change
from decastore_coordinator.catalog.schema import MANIFESTS, MEMBERS
from decastore_coordinator.catalog.sqlite import SqliteEngine
from decastore_coordinator.catalog.tables import Catalog
from decastore_coordinator.maintenance import maintain
from decastore_coordinator.service import coordinator_routes
from decastore_coordinator.state import Current
from decastore_node.folder import DataFolder
from decastore_node.heartbeat import Heartbeats
from decastore_node.service import NodeService
from decastore_protocol.api.packs import SWITCH_PACK
from decastore_protocol.api.shapes import SWITCH_REWRITE
from decastore_protocol.config.store_key_files import store_key_text
from decastore_protocol.formats.encoding import decode
from tests.simulation.clock import now
from tests.simulation.disk import Platter, PowerCut, SimulatedDisk
from tests.simulation.network import COORDINATOR, SERVING, Host
from tests.simulation.sandbox import HEARTBEAT_S
from tests.support.grid import SECRET, TOKEN, create_store_of_format_1

COORDINATOR_URL = f"http://{COORDINATOR}"
MAX_CATALOG_ENTRIES = 100_000
SWITCHES = (SWITCH_REWRITE.path, SWITCH_PACK.path)
SETTLING_S = HEARTBEAT_S + 1
"""After a fault has ended, the store may take this long to use the node again."""
PROBATION_S = 90.0
"""The same, after a fault of the disk or a delay, which the store is slower to forgive."""


class NodeMachine(Host):
    def __init__(self, network, rng, name, cluster):
        super().__init__(network)
        network.hosts[name] = self
        self.name, self.cluster, self._rng = name, cluster, rng
        self.platter = Platter()
        self.draining = False
        """Whether an operator has asked for it to be drained."""
        self._usable_from = 0.0
        self._stopped_at = -math.inf
        self._heard_from = 0.0

    def usable_since(self, time):
        """Whether the store has had every reason to give it chunks, from `time` until now."""
        sound = self.routes and self.awake.is_set() and not self._has_fault()
        return sound and not self.draining and self._usable_from <= time

    def answers(self):
        """Whether the store has every reason to count on reading from it now."""
        return self.routes and not self.flakiness and self._heard_from <= now()

    def stopped_since(self, time):
        return self.routes is None and self._stopped_at <= time

    def start(self):
        if self.routes is None:
            self._excuse(SETTLING_S)
            self._heard_from = max(self._heard_from, now() + SETTLING_S)
            self.context.copy().run(self._boot)

    def crash(self):
        if self.routes:
            self._stopped_at = now()
        super().crash()
        self.disk.dead = True
        self.platter.lose_power(self._rng)

    def hang(self, duration_s):
        self.awake.clear()
        self._excuse(duration_s + PROBATION_S)
        self._heard_from = max(self._heard_from, now() + duration_s + SETTLING_S)
        asyncio.get_running_loop().call_later(duration_s, self.awake.set)

    def replace_disk(self):
        self.crash()
        self.platter = Platter()
        self.start()

    def calm(self):
        if self._has_fault():
            self._excuse(PROBATION_S)
            self._heard_from = max(self._heard_from, now() + SETTLING_S)
        self.disk.fuse, self.flakiness = None, 0.0
        self.platter.mend()
        self.awake.set()

    def trust(self):
        """From now on the store has no excuse for avoiding the node."""
        self._usable_from = now()

    def _has_fault(self):
        platter = self.platter
        return self.flakiness or platter.full or platter.write_errno or self.disk.fuse is not None

    def _excuse(self, duration_s):
        self._usable_from = max(self._usable_from, now() + duration_s)

    def _boot(self):
        blank = "identity.json" not in self.platter.top.entries
        self.disk = SimulatedDisk(self.platter, self.crash)
        try:
            folder = DataFolder(self.disk, name=self.name, cluster=self.cluster, init=blank)
        except OSError:
            if self.platter.write_errno:  # A real node exits, and names the path.
                return
            raise
        heartbeats, url = Heartbeats(folder, SECRET, self), f"http://{self.name}"
        self.routes = NodeService(folder, SECRET, heartbeats).routes()
        self.spawn(heartbeats.run(COORDINATOR_URL, url, url))


class FailingEngine(SqliteEngine):
    """SQLite in memory. Its user may die at a commit, or be told that a commit timed out."""

    def __init__(self, machine, rng):
        super().__init__(Path(":memory:"))
        self._machine, self._rng = machine, rng
        self.fuse = None
        self.dies_at_a_switch = False
        """If so, its user dies once the next switch is on disk, and before any seal is sent."""
        self.manifests = {}
        """Those on its disk, by version, for the oracle to read at any instant."""
        self.members = {}

    async def require_room(self):
        pass

    async def contents(self):
        return await self.scan(b"", b"\xff", MAX_CATALOG_ENTRIES)

    async def snapshot(self):
        """The real one makes a copy in a file."""
        yield await self.contents()

    async def commit(self, change):
        self._burn()
        applied = await self._run(
            partial(self._apply_and_note, change, SERVING.get()), writes=bool(change.writes)
        )
        self._burn()
        if self._rng.random() < self._machine.flakiness / 4:
            raise Unreachable("The catalog timed out.")
        return applied

    def _apply_and_note(self, change, route):
        """In one step, since a commit reaches the disk even if its caller dies meanwhile."""
        if applied := self._apply(change):
            self._note_members(change.writes)
            self._note_manifests(change.writes, route)
        return applied

    def _note_members(self, writes):
        for key in filter(lambda key: key.startswith(MEMBERS.key("")), writes):
            self.members.pop(key, None)
            if writes[key] is not None:
                self.members[key] = decode(writes[key], MEMBERS.kind)

    def _note_manifests(self, writes, route):
        prefix = MANIFESTS.key("")
        for key in filter(lambda key: key.startswith(prefix), writes):
            version = key.removeprefix(prefix).decode()
            old = self.manifests.pop(version, None)
            if writes[key] is not None:
                new = self.manifests[version] = decode(writes[key], MANIFESTS.kind)
                if route in SWITCHES and not (old and old.blobs == new.blobs):
                    self._machine.on_switch(old, new)
                    if self.dies_at_a_switch:
                        self.fuse, self.dies_at_a_switch = 0, False

    def _burn(self):
        if self.fuse is not None:
            self.fuse -= 1
            if self.fuse < 0:
                self.fuse = None
                self._machine.crash_and_restart()
                raise PowerCut


class CoordinatorMachine(Host):
    def __init__(self, network, rng, settings):
        super().__init__(network)
        network.hosts[COORDINATOR] = self
        self._settings, self._rng = settings, rng
        self.engine = FailingEngine(self, rng)
        self.on_switch = None
        """Called with the old and the new manifest, as a rewrite replaces the one by the other."""

    @property
    def encrypts(self):
        return self._settings.encrypt

    def encrypt_everything(self, key_file, store_key):
        """Call this before the first start. The key's file is real, and outlives any catalog."""
        key_file.write_text(store_key_text([store_key]))
        self._settings = replace(self._settings, encrypt=True, store_key_file=key_file)

    async def create_store_of_format_1(self):
        await create_store_of_format_1(Catalog(self.engine), self._settings)

    def start(self):
        return self.spawn(self._start())

    def crash_and_restart(self):
        self.crash()
        asyncio.get_running_loop().call_later(0.5, self.start)

    def calm(self):
        self.engine.fuse, self.engine.dies_at_a_switch, self.flakiness = None, False, 0.0
        self.after_requests(0, None)

    async def running(self):
        while self.routes is None:
            await asyncio.sleep(0.5)

    async def replace_catalog(self, contents):
        """Restart on a catalog that has just these entries."""
        self.crash()
        await asyncio.sleep(0.1)
        await self.engine.close()
        self.engine = FailingEngine(self, self._rng)
        for entry in contents:
            await self.engine.commit(Change({}, {entry.key: entry.value}))
        await self.start()

    async def _start(self):
        current = await Current.open(self._settings, Catalog(self.engine), SECRET, self)
        self.routes = coordinator_routes(current, Tokens(TOKEN, SECRET))
        self.spawn(maintain(current))


def client_on(host, token=TOKEN):
    return Client(COORDINATOR_URL, token, transport=host)
