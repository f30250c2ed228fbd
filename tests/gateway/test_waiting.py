"""Requests that the store holds up: they keep their clients, end with them, or end in SlowDown."""

import asyncio
import errno
import tempfile
from contextlib import contextmanager
from xml.etree.ElementTree import fromstring

import aiohttp
import pytest

from decastore import NotFound
from decastore.backend import Backend
from decastore_gateway.server import gateway_service
from decastore_gateway.settings import GatewaySettings
from decastore_gateway.transfers import intake, keep_alive, memory
from decastore_protocol.api.batches import COPY_OBJECTS
from decastore_protocol.api.coordinator import ABORT_UPLOAD
from decastore_protocol.api.encryption import BEGIN_PUT
from decastore_protocol.api.node import READ_PATH, WRITE_PATH
from decastore_protocol.errors import WriteRefused
from decastore_protocol.net.web_server import listening
from tests.gateway.test_wire import Caller
from tests.support.crowds import head
from tests.support.grid import STRIPE_BYTES, TOKEN, intercept, payload, running_grid

OLD, NEW = payload(6 * STRIPE_BYTES), payload(5000)
"""The first piece of a put is outside the budgets, and OLD is longer than any piece."""
COPY = {"x-amz-copy-source": "/bucket/source"}


@pytest.fixture
def limits():
    """Constants of `memory`, which a test overrides by a parameter."""
    return {}


@pytest.fixture
async def caller(tmp_path, monkeypatch, limits):
    monkeypatch.setattr(keep_alive, "FIRST_BYTE_AFTER_S", 0.05)
    monkeypatch.setattr(keep_alive, "BLANK_EVERY_S", 0.05)
    monkeypatch.setattr(intake, "SPILL_EVERY_S", 0.05)
    for name, value in limits.items():
        monkeypatch.setattr(memory, name, value)
    async with running_grid(tmp_path, 1) as grid, aiohttp.ClientSession() as http:
        settings = GatewaySettings(coordinators=(grid.url,), token=TOKEN, port=0)
        async with listening(gateway_service(Backend(grid.client), settings), settings) as url:
            caller = Caller(grid, url, http)
            assert (await caller.send("PUT", "/bucket"))[0] == 200
            await grid.client.put("source", OLD, bucket="bucket")
            # As with a coordinator of the first release, a copy has to move its bytes.
            del grid.routes["POST", COPY_OBJECTS.path]
            yield caller


@contextmanager
def held(grid, path=WRITE_PATH):
    """Until the block ends, no node answers at `path`. Gives an event that the first call sets."""
    arrived, go_on = asyncio.Event(), asyncio.Event()

    async def hold(request, real):
        arrived.set()
        await go_on.wait()
        return await real(request)

    for node in grid.nodes.values():
        node.intercept(path, hold)
    try:
        yield arrived
    finally:
        go_on.set()


def next_abort(grid):
    """An event that is set once an upload has been aborted, after which it cannot commit."""
    aborted = asyncio.Event()

    async def note(request, real):
        reply = await real(request)
        aborted.set()
        return reply

    intercept(grid.routes, ABORT_UPLOAD.path, note)
    return aborted


async def begin_put(caller, headers, body=b""):
    signed = caller.sign("PUT", "/bucket/key", "UNSIGNED-PAYLOAD", headers)
    reader, writer = await asyncio.open_connection("127.0.0.1", int(caller.url.split(":")[2]))
    writer.write(head("PUT", f"{caller.url}/bucket/key", signed) + body)
    return reader, writer


@pytest.mark.parametrize(
    ("headers", "body"),
    [(COPY, b""), ({"Content-Length": str(len(NEW))}, OLD[: len(NEW)])],
    ids=["copy", "put"],
)
async def test_a_write_dies_with_its_client_and_leaves_a_newer_value_alone(caller, headers, body):
    aborted = next_abort(caller.grid)
    with held(caller.grid) as arrived:
        _, writer = await begin_put(caller, headers, body)
        await arrived.wait()
        writer.close()
        await asyncio.wait_for(aborted.wait(), 60)
    assert (await caller.send("GET", "/bucket/key"))[0] == 404
    assert (await caller.send("PUT", "/bucket/key", NEW))[0] == 200
    assert await caller.send("GET", "/bucket/key") == (200, NEW)


async def test_a_put_without_a_length_is_not_ended_by_a_hang_up(caller):
    aborted = next_abort(caller.grid)
    chunk = b"%x\r\n%s\r\n" % (len(OLD), OLD)
    with held(caller.grid) as arrived:
        _, writer = await begin_put(caller, {"Transfer-Encoding": "chunked"}, chunk)
        await arrived.wait()
    writer.close()
    await asyncio.wait_for(aborted.wait(), 60)
    with pytest.raises(NotFound):
        await caller.grid.client.stat("key", bucket="bucket")


async def test_a_long_copy_holds_its_reply_back_to_name_the_new_version(caller):
    enable = b"<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>"
    assert (await caller.send("PUT", "/bucket?versioning", enable))[0] == 200
    signed = caller.sign("PUT", "/bucket/key", "UNSIGNED-PAYLOAD", COPY)
    async with aiohttp.ClientSession() as http:
        with held(caller.grid) as arrived:
            sending = asyncio.ensure_future(http.put(f"{caller.url}/bucket/key", headers=signed))
            await arrived.wait()
            await asyncio.sleep(4 * keep_alive.FIRST_BYTE_AFTER_S)
        version = (await sending).headers["x-amz-version-id"]
    assert await caller.send("GET", f"/bucket/key?versionId={version}") == (200, OLD)


async def test_a_long_copy_sends_blanks_and_then_its_result(caller):
    signed = caller.sign("PUT", "/bucket/key", "UNSIGNED-PAYLOAD", COPY)
    async with aiohttp.ClientSession() as http:
        with held(caller.grid):
            reply = await http.put(f"{caller.url}/bucket/key", headers=signed)
            begun = await reply.content.readexactly(len(keep_alive.DECLARATION) + 3)
        assert (reply.status, begun) == (200, keep_alive.DECLARATION + b"   ")
        assert fromstring(begun + await reply.read()).tag.endswith("CopyObjectResult")
    assert await caller.send("GET", "/bucket/key") == (200, OLD)


async def test_a_long_copy_that_fails_ends_in_an_error_document(caller):
    has_begun = asyncio.Event()

    async def refuse(request, real):
        await has_begun.wait()
        raise WriteRefused("Too few nodes are up.")

    intercept(caller.grid.routes, BEGIN_PUT.path, refuse)
    signed = caller.sign("PUT", "/bucket/key", "UNSIGNED-PAYLOAD", COPY)
    async with aiohttp.ClientSession() as http:
        reply = await http.put(f"{caller.url}/bucket/key", headers=signed)
        has_begun.set()
        assert (reply.status, fromstring(await reply.read()).tag) == (200, "Error")


@pytest.mark.parametrize("limits", [{"CODING_BYTES": 1000, "MAX_WAIT_S": 0.2}])
async def test_a_wait_for_memory_ends_in_slow_down(caller):
    with held(caller.grid, READ_PATH) as arrived:
        holder = asyncio.ensure_future(caller.send("GET", "/bucket/source"))
        await arrived.wait()
        for request in (("PUT", "/bucket/key", OLD), ("GET", "/bucket/source")):
            status, body = await caller.send(*request)
            assert (status, fromstring(body).findtext("Code")) == (503, "SlowDown")
    assert await holder == (200, OLD)
    assert await caller.send("GET", "/bucket/source") == (200, OLD)


@pytest.mark.parametrize("limits", [{"BUFFER_BYTES": 0}])
async def test_transfers_go_on_when_no_buffer_is_left(caller):
    assert (await caller.send("PUT", "/bucket/key", OLD))[0] == 200
    assert await caller.send("GET", "/bucket/key") == (200, OLD)


@pytest.mark.parametrize("limits", [{"BUFFER_BYTES": 0}])
async def test_with_neither_memory_nor_a_temporary_file_a_put_ends_in_slow_down(
    caller, monkeypatch
):
    def full(**options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    status, body = await caller.send("PUT", "/bucket/key", OLD)
    assert (status, fromstring(body).findtext("Code")) == (503, "SlowDown")


@pytest.mark.parametrize("limits", [{"BUFFER_BYTES": 0}])
async def test_a_document_goes_through_the_spool_when_no_buffer_is_left(caller, monkeypatch):
    order = b"<Delete>" + b" " * 500_000 + b"<Object><Key>source</Key></Object></Delete>"
    with monkeypatch.context() as patch:
        patch.setattr(tempfile, "tempdir", "/dev/null/absent")
        assert (await caller.send("POST", "/bucket?delete=", order))[0] == 503
    assert (await caller.send("POST", "/bucket?delete=", order))[0] == 200
    with pytest.raises(NotFound):
        await caller.grid.client.stat("source", bucket="bucket")
