"""The HTTP client against servers that frame, cut and garble their replies in every way."""

import asyncio
import os
import re
from contextlib import aclosing, asynccontextmanager, suppress

import pytest
import trustme

from decastore_protocol.config.settings import ServerSettings
from decastore_protocol.errors import CorruptData, NoAnswer
from decastore_protocol.net import pool
from decastore_protocol.net.http_client import HttpTransport
from decastore_protocol.net.http_heads import MAX_HEAD_BYTES
from decastore_protocol.net.http_server import serving
from decastore_protocol.net.routes import Response
from decastore_protocol.runtime.process import new_event_loop

OK = b"HTTP/1.1 200 OK\r\n"
CHUNKED = OK + b"Transfer-Encoding: chunked\r\n\r\n"
HELLO = OK + b"Content-Length: 5\r\n\r\nhello"
HANG_UP = None


def sized(size_bytes):
    return OK + b"Content-Length: %d\r\n\r\n" % size_bytes


class Scripted:
    """Answers each request with the steps of a script: bytes, an event to wait for, or HANG_UP."""

    def __init__(self, script, reads_bodies):
        self.script, self.reads_bodies = script, reads_bodies
        self.transport = HttpTransport()
        self.connection_count = 0
        self.tasks = []

    async def serve(self, reader, writer):
        self.connection_count += 1
        self.tasks.append(asyncio.current_task())
        with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            await self._answer(reader, writer)
        writer.close()

    async def _answer(self, reader, writer):
        while head := await reader.readuntil(b"\r\n\r\n"):
            if self.reads_bodies:
                await reader.readexactly(int(re.search(rb"Content-Length: (\d+)", head)[1]))
            for step in self.script:
                if step is HANG_UP:
                    return
                if isinstance(step, asyncio.Event):
                    await step.wait()
                else:
                    writer.write(step)
                    await writer.drain()
                    await asyncio.sleep(0.001)

    def post(self, body=b"?", stall_s=30, headers=None):
        return self.transport.post(self.url, headers or {}, [body], stall_s)

    async def fetch(self, **options):
        async with self.post(**options) as reply:
            return await reply.body.whole(1 << 30)


@asynccontextmanager
async def scripted(*script, reads_bodies=True):
    made = Scripted(script, reads_bodies)
    async with await asyncio.start_server(made.serve, "127.0.0.1", 0) as server:
        made.url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/path"
        try:
            yield made
        finally:
            await made.transport.close()
            for task in made.tasks:
                task.cancel()
            await asyncio.gather(*made.tasks)


async def filled(body, *sizes):
    targets = [memoryview(bytearray(size)) for size in sizes]
    assert [index async for index in body.fill_each(targets)] == list(range(len(sizes)))
    return b"".join(targets)


@pytest.mark.parametrize("bytewise", [False, True])
@pytest.mark.parametrize(
    ("reply", "ending", "connection_count"),
    [
        (HELLO, [], 1),
        (b"HTTP/1.1 100 Continue\r\n\r\n" + HELLO, [], 1),
        (CHUNKED + b"2;note\r\nhe\r\n3\r\nllo\r\n0\r\nTrailer: x\r\n\r\n", [], 1),
        (OK + b"CONNECTION: Close\r\ncontent-length:5\r\n\r\nhello", [], 2),
        (HELLO.replace(b"1.1", b"1.0"), [], 2),
        (OK + b"\r\nhello", [HANG_UP], 2),
    ],
)
async def test_every_framing_is_read(reply, ending, connection_count, bytewise):
    pieces = [bytes([byte]) for byte in reply] if bytewise else [reply]
    async with scripted(*pieces, *ending) as server:
        assert await server.fetch() == b"hello"
        async with server.post() as answer:
            assert await answer.body.exactly(1) + await filled(answer.body, 3, 0, 1) == b"hello"
            await answer.body.end()
        assert server.connection_count == connection_count


@pytest.mark.parametrize(
    "reply",
    [
        b"SSH-2.0\r\n\r\n",
        b"HTTP/1.1 2000 OK\r\n\r\n",
        OK + b"Content-Length: -1\r\n\r\n",
        OK + b"Content-Length: 1\r\nContent-Length: 2\r\n\r\nab",
        OK + b"Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        OK + b"Transfer-Encoding: gzip\r\n\r\n",
        OK + b"Long: " + b"x" * MAX_HEAD_BYTES,
        b"HTTP/1.1 100 Continue\r\n\r\n" * 100,
        CHUNKED + b"x\r\n",
        CHUNKED + b"1\r\nab\r\n0\r\n\r\n",
        CHUNKED + b"0\r\n" + b"Trailer: x\r\n" * 100,
    ],
    ids=lambda reply: repr(reply[:60]),
)
async def test_a_malformed_reply_is_no_answer(reply):
    async with scripted(reply) as server:
        with pytest.raises(NoAnswer, match="did not answer in HTTP"):
            await server.fetch()


@pytest.mark.parametrize("reply", [OK, HELLO[:-1], CHUNKED + b"5\r\nhe", CHUNKED + b"1\r\nh\r\n"])
async def test_a_reply_that_is_cut_short_is_no_answer(reply):
    async with scripted(reply, HANG_UP) as server:
        with pytest.raises(NoAnswer, match="closed the connection"):
            await server.fetch()


async def test_the_targets_that_were_filled_before_a_cut_are_reported():
    async with scripted(sized(9), b"abc", b"defg", HANG_UP) as server, server.post() as reply:
        targets, seen = [memoryview(bytearray(3)) for _ in range(3)], []
        with pytest.raises(NoAnswer):
            async for index in reply.body.fill_each(targets):
                seen.append(bytes(targets[index]))
    assert seen == [b"abc", b"def"]


async def test_targets_are_never_filled_from_beyond_the_body():
    async with scripted(HELLO + HELLO) as server, server.post() as reply:
        with pytest.raises(CorruptData, match="cut short"):
            await filled(reply.body, 6)


async def test_a_target_is_left_alone_once_its_reader_has_stopped():
    go_on = asyncio.Event()
    async with scripted(sized(4), b"ab", go_on, b"cd") as server, server.post() as reply:
        targets = [memoryview(bytearray(2)) for _ in range(2)]
        async with aclosing(reply.body.fill_each(targets)) as filling:
            await anext(filling)
        go_on.set()
        await asyncio.sleep(0.05)
    assert b"".join(targets) == b"ab\0\0"


async def test_a_connection_with_bytes_left_over_is_not_used_again():
    async with scripted(HELLO + HELLO.replace(b"hello", b"stale")) as server:
        assert [await server.fetch(), await server.fetch()] == [b"hello", b"hello"]
    async with scripted(sized(10), b"hello", asyncio.Event()) as server:
        for _ in range(2):
            async with server.post() as reply:
                assert await reply.body.exactly(5) == b"hello"
        assert server.connection_count == 2


async def test_a_connection_that_was_idle_for_long_is_not_used_again(monkeypatch):
    monkeypatch.setattr(pool, "KEEP_IDLE_S", 0)
    async with scripted(HELLO) as server:
        assert [await server.fetch(), await server.fetch()] == [b"hello", b"hello"]
        assert server.connection_count == 2


async def test_a_request_is_sent_again_once_if_the_server_hangs_up():
    async with scripted(HANG_UP) as server:
        with pytest.raises(NoAnswer, match="closed the connection"):
            await server.fetch()
        assert server.connection_count == 2


async def test_a_refusal_ends_the_sending_of_a_long_request():
    async with scripted(HELLO, asyncio.Event(), reads_bodies=False) as server:
        assert await server.fetch(body=bytes(64 << 20)) == b"hello"


async def test_a_server_that_stops_taking_or_giving_bytes_is_given_up():
    async with scripted(asyncio.Event(), reads_bodies=False) as server:
        with pytest.raises(NoAnswer, match="did not answer in time"):
            await server.fetch(body=bytes(64 << 20), stall_s=0.1)
    async with scripted(sized(9), b"a", b"b", asyncio.Event()) as server:
        with pytest.raises(NoAnswer, match="did not answer in time"):
            async with server.post(stall_s=0.1) as reply:
                await filled(reply.body, 9)


async def test_each_request_on_a_connection_has_its_own_patience():
    go_on = asyncio.Event()
    go_on.set()
    async with scripted(go_on, HELLO) as server:
        await server.fetch(stall_s=1)
        go_on.clear()
        asyncio.get_running_loop().call_later(1.2, go_on.set)
        await server.fetch(stall_s=3600)
        go_on.clear()
        with pytest.raises(NoAnswer, match="did not answer in time"):
            await server.fetch(stall_s=0.05)
        assert server.connection_count == 1


async def test_a_header_cannot_add_another():
    async with scripted(HELLO) as server:
        with pytest.raises(ValueError, match="control character"):
            await server.fetch(headers={"Authorization": "a\r\nOther: b"})


@pytest.mark.parametrize("new_loop", [asyncio.new_event_loop, new_event_loop])
@pytest.mark.parametrize("uses_tls", [False, True])
def test_large_bodies_cross_whole_on_either_event_loop(tmp_path, new_loop, uses_tls):
    authority, pem = trustme.CA(), tmp_path / "server.pem"
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    settings = ServerSettings(tls_cert=pem, tls_key=pem) if uses_tls else ServerSettings()
    pieces = [os.urandom(size) for size in (7, 3_000_000, 1, 5_000_000)]

    async def echo(request):
        return Response(await request.body.pieces(sum(map(len, pieces))))

    async def exchange():
        transport = HttpTransport(tmp_path / "ca.pem")
        async with serving({("POST", "/echo"): echo}, settings) as url:
            for _ in range(2):
                async with transport.post(f"{url}/echo", {}, pieces, 30) as reply:
                    first = await reply.body.exactly(8)
                    await asyncio.sleep(0.05)  # The inbox fills, and reading pauses.
                    assert first + await filled(reply.body, *[250_000] * 32) == b"".join(pieces)
                    await reply.body.end()
            await transport.close()

    with asyncio.Runner(loop_factory=new_loop) as runner:
        runner.run(exchange())
