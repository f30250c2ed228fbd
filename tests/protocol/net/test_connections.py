"""The bound on connections, and what happens when this machine can open no more."""

import asyncio
import errno
import os
import sys
from contextlib import AsyncExitStack

import aiohappyeyeballs
import pytest

from decastore import Client, Unreachable
from decastore._data.stragglers import wait_for_nodes
from decastore_protocol.config.settings import ServerSettings
from decastore_protocol.net import http_client
from decastore_protocol.net.admission import using_reserve, was_held_back
from decastore_protocol.net.http_server import serving
from decastore_protocol.net.routes import Response
from decastore_protocol.net.shortages import LocalShortage, outlasts_shortages
from decastore_protocol.net.transport import Call, Nothing, ask
from decastore_protocol.runtime.tasks import cancel_all
from tests.support.grid import TOKEN, eventually

QUICK = Call("/quick", Nothing, Nothing, None)
HELD = Call("/held", Nothing, Nothing, None)
FILE_LIMIT = 32
"""This allows 16 connections: 2 in reserve and 14 shared, of which a server may have one."""

MANY_PUTS = """
import asyncio, resource, sys
from decastore import Client

async def main():
    async with Client(*sys.argv[1:]) as client:
        puts = (client.put(f"k{n}", bytes(100_000)) for n in range(100))
        assert not any(stored.degraded for stored in await asyncio.gather(*puts))

resource.setrlimit(resource.RLIMIT_NOFILE, (128, 256))
asyncio.run(main())
assert resource.getrlimit(resource.RLIMIT_NOFILE) == (128, 256)
"""


class Servers:
    def __init__(self):
        self.transport = http_client.HttpTransport()
        self.urls = []
        self.release = asyncio.Event()
        self.held_count = 0

    async def quick(self, request):
        return Response.of(Nothing())

    async def held(self, request):
        self.held_count += 1
        await self.release.wait()
        return Response.of(Nothing())

    def ask(self, url, call=QUICK, stall_s=60):
        return asyncio.ensure_future(ask(self.transport, url, call, Nothing(), {}, stall_s))

    async def hold(self, count):
        async def reached():
            return self.held_count == count

        await eventually(reached)


@pytest.fixture
async def servers(monkeypatch):
    monkeypatch.setattr(http_client, "open_file_limit", lambda: FILE_LIMIT)
    made = Servers()
    routes = {("POST", QUICK.path): made.quick, ("POST", HELD.path): made.held}
    async with AsyncExitStack() as stack:
        for _ in range(40):
            made.urls.append(await stack.enter_async_context(serving(routes, ServerSettings())))
        stack.push_async_callback(made.transport.close)
        yield made
        made.release.set()


@pytest.fixture
def run_short(monkeypatch):
    """Makes new connections fail with an errno, except to one port. Returns what ends that."""
    real = aiohappyeyeballs.start_connection

    def begin(number, spared_port=None):
        async def connect(addr_infos, **options):
            if addr_infos[0][4][1] != spared_port:
                raise OSError(number, os.strerror(number))
            return await real(addr_infos, **options)

        monkeypatch.setattr(aiohappyeyeballs, "start_connection", connect)
        return lambda: monkeypatch.setattr(aiohappyeyeballs, "start_connection", real)

    return begin


async def test_many_puts_at_once_fit_in_a_low_file_limit(grid):
    program = await asyncio.create_subprocess_exec(sys.executable, "-c", MANY_PUTS, grid.url, TOKEN)
    assert await program.wait() == 0


async def test_idle_connections_count_towards_the_bound(servers):
    before = len(os.listdir("/proc/self/fd"))
    await asyncio.gather(*map(servers.ask, servers.urls * 3))

    async def within_bound():  # Both ends of each connection are in this process.
        return len(os.listdir("/proc/self/fd")) - before <= 2 * (FILE_LIMIT // 2)

    await eventually(within_bound, timeout_s=10)


async def test_a_hung_server_leaves_connections_for_the_others_and_has_no_excuse(servers):
    hung = [servers.ask(servers.urls[0], HELD) for _ in range(30)]
    await servers.hold(1)
    await servers.ask(servers.urls[1])
    await asyncio.sleep(0.02)
    assert not was_held_back(hung, within_s=0.01)
    await cancel_all(hung)


async def test_a_queue_is_no_stall_and_does_not_hold_up_renewals(servers):
    held = [servers.ask(url, HELD) for url in servers.urls[:14]]
    await servers.hold(14)
    queued = servers.ask(servers.urls[20], stall_s=1)
    with using_reserve():
        await servers.ask(servers.urls[0])
    await asyncio.sleep(1.2)
    assert not queued.done()
    assert was_held_back([queued], within_s=0.01)
    servers.release.set()
    await asyncio.gather(queued, *held)


async def test_a_request_that_waits_for_a_connection_is_no_straggler(servers):
    held = [servers.ask(url, HELD) for url in servers.urls[:14]]
    await servers.hold(14)
    request = ask(servers.transport, servers.urls[20], QUICK, Nothing(), {}, 60)
    waiting = asyncio.ensure_future(wait_for_nodes({"node": request}, 0.01, lambda _: True))
    await asyncio.sleep(0.2)
    assert not waiting.done()
    servers.release.set()
    await asyncio.gather(waiting, *held)


@pytest.mark.parametrize("number", [errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.EADDRNOTAVAIL])
async def test_a_shortage_is_waited_out_and_in_the_end_named(
    servers, run_short, monkeypatch, number
):
    monkeypatch.setattr(http_client, "SHORTAGE_PATIENCE_S", 0.1)
    end = run_short(number)
    token = outlasts_shortages.set(True)
    background = servers.ask(servers.urls[0])
    outlasts_shortages.reset(token)
    with pytest.raises(LocalShortage, match=os.strerror(number)):
        await servers.ask(servers.urls[1])
    end()
    await background


async def test_a_client_does_not_blame_its_shortage_on_the_store(grid, run_short, monkeypatch):
    monkeypatch.setattr(http_client, "SHORTAGE_PATIENCE_S", 0.1)
    await grid.client.put("k", bytes(100_000))
    async with Client(grid.url, TOKEN) as client:
        run_short(errno.EMFILE)
        with pytest.raises(Unreachable, match="ulimit -n"):
            await client.stat("k")
        run_short(errno.EMFILE, spared_port=int(grid.url.rpartition(":")[2]))
        with pytest.raises(LocalShortage, match="ulimit -n"):
            await client.put("k", bytes(100_000))
        with pytest.raises(LocalShortage, match="ulimit -n"):
            await client.get("k")
