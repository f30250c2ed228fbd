"""Nodes and coordinators among peers that stall, with a hard limit of 1,024 files."""

import asyncio
import os
from contextlib import ExitStack
from urllib.parse import urlsplit

import pytest

from decastore_node.service import MAX_CONCURRENT_WRITES
from decastore_protocol.api.coordinator import BEGIN_UPLOAD
from decastore_protocol.api.node import WRITE_PATH
from decastore_protocol.config.settings import ServerSettings
from decastore_protocol.errors import Unreachable
from decastore_protocol.net import peers
from decastore_protocol.net.http_client import HttpTransport
from decastore_protocol.net.http_server import serving
from decastore_protocol.net.routes import Response
from decastore_protocol.net.transport import Call, Nothing, ask
from tests.support.crowds import FILE_LIMIT, Crowd, head, limit_files, reply_on
from tests.support.grid import eventually, payload
from tests.support.processes import Store

MORE_THAN_ITS_PLACES = 300
HELD = Call("/held", Nothing, Nothing, None)


@pytest.fixture(scope="module")
def limited(tmp_path_factory):
    store = Store(tmp_path_factory.mktemp("limited") / "store")
    store.run("up", "--dir", store.root, "--detach", "--nodes=1", preexec_fn=limit_files)
    yield store
    store.down()


def coordinator_url(store):
    return store.config.read_text().partition("[")[2].partition("]")[0]


def assert_serves(store, crowd, url):
    assert reply_on(crowd.download(f"{url}/livez")).status == 200
    data = os.urandom(3_000_000)
    assert not store.put("fresh", data)["degraded"]
    assert store.get("fresh") == data


@pytest.mark.parametrize("role", ["coordinator", "node"])
def test_more_silent_connections_than_files_stop_nobody(limited, role):
    url = coordinator_url(limited)
    if role == "node":
        url = limited.json("status")["nodes"][0]["url"]
    with Crowd(urlsplit(url).port) as crowd:
        for number in range(FILE_LIMIT + 300):
            crowd.connect(b"POST /half" if number % 2 else b"")
        assert_serves(limited, crowd, url)


def test_a_coordinator_serves_among_requests_that_never_finish(limited):
    url, token = coordinator_url(limited), (limited.root / "secrets/admin.token").read_text()
    headers = {"Authorization": f"Bearer {token.strip()}"}
    with Crowd(urlsplit(url).port) as crowd:
        for _ in range(MORE_THAN_ITS_PLACES):
            crowd.upload(url + BEGIN_UPLOAD.path, 100, b"x", "POST", headers)
        assert_serves(limited, crowd, url)


@pytest.mark.parametrize("count", [2 * MAX_CONCURRENT_WRITES, MORE_THAN_ITS_PLACES])
async def test_a_node_takes_a_write_among_writes_that_stall(grid, monkeypatch, count):
    monkeypatch.setattr(peers, "STALLED_AFTER_S", 1.0)
    node, seen = grid.nodes["red-1"], []

    async def copy_request(request, real):
        seen.append((dict(request.headers), bytes(await request.body.whole(1 << 20))))
        raise Unreachable("This write is only copied.")

    undo = node.intercept(WRITE_PATH, copy_request)
    await grid.client.put("copied", payload(100_000))
    undo()
    headers, shard = seen[0]
    request = head("POST", node.url + WRITE_PATH, headers) + shard
    with ExitStack() as stack:
        for sent in [request[:-1]] * count + [request]:
            reader, writer = await asyncio.open_connection("127.0.0.1", urlsplit(node.url).port)
            stack.callback(writer.close)
            writer.write(sent)
        assert await asyncio.wait_for(reader.readline(), 30) == b"HTTP/1.1 200 OK\r\n"


async def test_a_wait_for_a_place_ends_in_a_refusal_and_liveness_needs_none(monkeypatch):
    monkeypatch.setattr(peers, "QUEUE_WAIT_S", 0.2)
    monkeypatch.setattr(peers, "MAX_CONNECTIONS", peers.MIN_CONNECTIONS)
    places, held, go_on = peers.MIN_CONNECTIONS * 3 // 4, [], asyncio.Event()

    async def hold(request):
        held.append(request)
        await go_on.wait()
        return Response.of(Nothing())

    async def is_full():
        return len(held) == places

    transport = HttpTransport()
    async with serving({("POST", HELD.path): hold}, ServerSettings()) as url:
        calls = asyncio.gather(
            *(ask(transport, url, HELD, Nothing(), {}, 60) for _ in range(places))
        )
        await eventually(is_full)
        with pytest.raises(Unreachable, match="too many requests"):
            await ask(transport, url, HELD, Nothing(), {}, 60)
        async with transport.post(f"{url}/livez", {}, [], 60) as reply:
            assert reply.status == 200
        go_on.set()
        await calls
    await transport.close()
