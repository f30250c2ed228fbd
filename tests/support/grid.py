"""A whole store inside the test's own event loop, on real sockets and real disks."""

import asyncio
import random
import shutil
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from decastore import Client
from decastore_coordinator import bootstrap
from decastore_coordinator.auth.tokens import Tokens
from decastore_coordinator.catalog.sqlite import SqliteEngine
from decastore_coordinator.catalog.tables import Catalog
from decastore_coordinator.maintenance import maintain
from decastore_coordinator.service import coordinator_routes
from decastore_coordinator.settings import DEFAULT_CLUSTERS, CoordinatorSettings
from decastore_coordinator.state import Current
from decastore_node.disk import Disk
from decastore_node.folder import DataFolder
from decastore_node.heartbeat import Heartbeats
from decastore_node.service import NodeService
from decastore_protocol import shape_design
from decastore_protocol.api.node import IDENTIFY, node_headers
from decastore_protocol.config.settings import ServerSettings
from decastore_protocol.formats.records import Charter
from decastore_protocol.grants import ANY_VERSION, NodeSecret, Operation
from decastore_protocol.net.http_client import HttpTransport
from decastore_protocol.net.http_server import serving
from decastore_protocol.net.transport import Nothing, ask
from decastore_protocol.runtime import ids
from decastore_protocol.runtime.tasks import cancel_all

TOKEN = "a-token-for-tests-only"
SECRET = NodeSecret("a-secret-for-tests-only")
CHUNK_BYTES = 1024
STRIPE_BYTES = 100 * CHUNK_BYTES
SMALL_BYTES = 2048

# The search is deterministic, and takes longer than most tests do.
shape_design.design_coloring = cache(shape_design.design_coloring)
_design_layout = cache(shape_design.design_layout)
shape_design.design_layout = lambda *request, progress: _design_layout(*request, effort="quick")


def payload(size_bytes, seed=0):
    return random.Random(f"{size_bytes}/{seed}").randbytes(size_bytes)


async def eventually(condition, timeout_s=60):
    """Asks less and less often, since asking takes time from what is awaited."""
    pause_s = 0.02
    async with asyncio.timeout(timeout_s):
        while not await condition():
            await asyncio.sleep(pause_s)
            pause_s = min(1.3 * pause_s, 0.3)


def intercept(routes, path, handler):
    real = routes["POST", path]
    routes["POST", path] = lambda request: handler(request, real)
    return lambda: routes.update({("POST", path): real})


async def held_at(grid, call, work):
    """Start `work`, and hold it as it makes `call`. Returns its task, and what lets it go on."""
    arrived, go_on = asyncio.Event(), asyncio.Event()

    async def hold(request, real):
        undo()
        arrived.set()
        await go_on.wait()
        return await real(request)

    undo = intercept(grid.routes, call.path, hold)
    task = asyncio.ensure_future(work)
    await arrived.wait()
    return task, go_on.set


async def create_store_of_format_1(catalog, settings):
    shape = bootstrap.design_store(settings)
    charter = Charter(ids.random_hex(16), shape.coded, shape.small, shape.spread)
    await catalog.transact(lambda t: bootstrap.install(t, charter, "serving"))


@dataclass
class GridNode:
    name: str
    cluster: str
    path: Path
    port: int = 0
    id: str = ""
    url: str = ""
    external_url: str = ""
    routes: dict = field(default_factory=dict)
    """Live: a test can put a misbehaving handler in here."""
    running: AsyncExitStack | None = None

    def shard_files(self):
        return sorted(self.path.glob("shards/*/*"))

    def intercept(self, path, handler):
        """Serve `path` with handler(request, the real handler). Returns what undoes that."""
        return intercept(self.routes, path, handler)


class Grid:
    def __init__(self, root, form=2, **settings):
        """With `form` 1, a new store is made as the first release made them."""
        self.form = form
        self.root = root
        defaults = {"chunk_size": CHUNK_BYTES, "small_object_size": SMALL_BYTES}
        self.settings = CoordinatorSettings(data=root, port=0, **defaults | settings)
        self.clusters = self.settings.clusters or DEFAULT_CLUSTERS
        self.transport = HttpTransport()
        self.nodes = {}
        self.url = ""
        self._coordinator = AsyncExitStack()

    @property
    def state(self):
        return self._current.state

    async def start_coordinator(self, engine=None):
        engine = engine or SqliteEngine(self.root / "catalog.sqlite")
        self._coordinator.push_async_callback(engine.close)
        if self.form == 1 and not self.url:
            await create_store_of_format_1(Catalog(engine), self.settings)
        self._current = await Current.open(self.settings, Catalog(engine), SECRET, self.transport)
        self.routes = coordinator_routes(self._current, Tokens(TOKEN, SECRET))
        listen = ServerSettings(port=int(self.url.rpartition(":")[2] or 0))
        self.url = await self._coordinator.enter_async_context(serving(self.routes, listen))
        maintaining = asyncio.ensure_future(maintain(self._current))
        self._coordinator.push_async_callback(cancel_all, [maintaining])

    async def stop_coordinator(self):
        await self._coordinator.aclose()

    async def lose_catalog(self, engine=None):
        await self.stop_coordinator()
        for path in self.root.glob("catalog.*"):
            path.unlink()
        await self.start_coordinator(engine)

    def pick(self, *names):
        """The nodes with these names, and the nodes of these clusters."""
        return [node for node in self.nodes.values() if {node.name, node.cluster} & set(names)]

    async def add(self, name, cluster):
        self.nodes[name] = GridNode(name, cluster, self.root / "nodes" / name)
        await self.start_node(self.nodes[name], init=True)

    async def stop(self, *names):
        async def stop_one(node):
            running, node.running = node.running, None
            await running.aclose()

        await asyncio.gather(*(stop_one(node) for node in self.pick(*names) if node.running))

    async def start(self, *names):
        await asyncio.gather(*(self.start_node(n) for n in self.pick(*names) if not n.running))

    async def wipe(self, *names):
        await self.stop(*names)
        for node in self.pick(*names):
            shutil.rmtree(node.path)
        await asyncio.gather(*(self.start_node(node, init=True) for node in self.pick(*names)))

    @asynccontextmanager
    async def without(self, *names):
        await self.stop(*names)
        yield
        await self.start(*names)

    async def cluster_check(self, objects):
        """Stop each cluster in turn, and read everything."""
        for cluster in self.clusters:
            async with self.without(cluster):
                await self.assert_reads(objects)

    async def assert_reads(self, objects):
        async with Client(self.url, TOKEN) as client:
            for key, data in objects.items():
                assert await client.get(key) == data, key

    async def put_all(self, sizes):
        objects = {f"object-{size}": payload(size) for size in sizes}
        for key, data in objects.items():
            await self.client.put(key, data)
        return objects

    def files(self):
        """The size of each shard and seal, and of each file in quarantine."""
        paths = (path for node in self.nodes.values() for path in node.path.glob("*/*/*"))
        return {path: path.stat().st_size for path in paths}

    async def served(self):
        """The chunks and bytes that the running nodes have sent, by their own count."""
        grant = self.state.signer.grant(Operation.IDENTIFY, ANY_VERSION)
        answers = [
            await ask(self.transport, n.url, IDENTIFY, Nothing(), node_headers(n.id, grant), 5)
            for n in self.nodes.values()
            if n.running
        ]
        return sum(a.chunks_served for a in answers), sum(a.bytes_served for a in answers)

    async def start_node(self, node, init=False):
        disk = Disk(node.path)
        disk.make_folder("")
        folder = DataFolder(disk, name=node.name, cluster=node.cluster, init=init)
        heartbeats = Heartbeats(folder, SECRET, self.transport)
        node.id = folder.identity.node
        node.routes = NodeService(folder, SECRET, heartbeats).routes()
        node.running = AsyncExitStack()
        node.url = await node.running.enter_async_context(
            serving(node.routes, ServerSettings(port=node.port))
        )
        beating = asyncio.ensure_future(
            heartbeats.run(self.url, node.url, node.external_url or node.url)
        )
        node.running.push_async_callback(cancel_all, [beating])

        async def registered():
            if beating.done():
                beating.result()
            known = (await self.state.membership.node_map()).nodes.get(node.id)
            return known and known.up and known.member.url == node.url

        await eventually(registered)


@asynccontextmanager
async def running_grid(root, nodes=3, **settings):
    """`nodes` is a count for every cluster, or one for each."""
    root.mkdir(exist_ok=True)
    clusters = settings.get("clusters") or DEFAULT_CLUSTERS
    counts = [nodes] * len(clusters) if isinstance(nodes, int) else nodes
    grid = Grid(root, **{"nodes": tuple(counts)} | settings)
    try:
        await grid.start_coordinator()
        await asyncio.gather(
            *(
                grid.add(f"{cluster}-{number + 1}", cluster)
                for cluster, count in zip(grid.clusters, counts, strict=True)
                for number in range(count)
            )
        )
        async with Client(grid.url, TOKEN) as grid.client:
            yield grid
    finally:
        await grid.stop(*grid.nodes)
        await grid.stop_coordinator()
        await grid.transport.close()
