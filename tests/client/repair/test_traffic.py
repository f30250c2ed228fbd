"""A repair under steady reads keeps to its rate, and reports what a proxy on the wire counts."""

import asyncio
from contextlib import AsyncExitStack, suppress

from decastore import Client
from decastore_protocol.runtime.tasks import cancel_all
from tests.support.grid import TOKEN, running_grid

RATE = 1_500_000


class CountingProxy:
    def __init__(self):
        self.to_nodes = self.from_nodes = 0

    async def before(self, node, stack):
        async def connected(reader, writer):
            port = int(node.url.rpartition(":")[2])
            upstream_reader, upstream = await asyncio.open_connection("127.0.0.1", port)
            await asyncio.gather(
                self._pump(reader, upstream, "to_nodes"),
                self._pump(upstream_reader, writer, "from_nodes"),
            )

        server = await asyncio.start_server(connected, "127.0.0.1", 0)
        stack.callback(server.close)
        node.external_url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"

    async def _pump(self, reader, writer, direction):
        with suppress(ConnectionError):
            while data := await reader.read(65536):
                setattr(self, direction, getattr(self, direction) + len(data))
                writer.write(data)
        writer.close()


async def test_rate_and_bytes(tmp_path):
    async with running_grid(tmp_path, chunk_size=16384) as grid, AsyncExitStack() as stack:
        objects = await grid.put_all([3_000_000])
        proxy = CountingProxy()
        await grid.stop(*grid.clusters)
        for node in grid.nodes.values():
            await proxy.before(node, stack)
        await grid.start(*grid.clusters)
        await grid.wipe("red-1")
        reads = 0

        async def keep_reading():
            nonlocal reads
            while True:
                await grid.assert_reads(objects)
                reads += 1

        reader = asyncio.ensure_future(keep_reading())
        async with Client(grid.url, TOKEN, external=True) as repairer:
            report = await repairer.repair(rate=RATE)
        assert reads and not reader.done()
        await cancel_all([reader])
    moved_bytes = report.bytes_read + report.bytes_written
    assert moved_bytes <= RATE * report.seconds
    assert report.bytes_read < proxy.from_nodes and report.bytes_written < proxy.to_nodes
    http_bytes = proxy.from_nodes + proxy.to_nodes - moved_bytes - report.framing_bytes
    assert 0 < http_bytes < 0.01 * moved_bytes
