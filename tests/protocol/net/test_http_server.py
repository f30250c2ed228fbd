"""The server of routes, as a client that writes its own bytes sees it."""

import asyncio
import re
from contextlib import asynccontextmanager
from email.utils import formatdate
from urllib.parse import urlsplit

import pytest

from decastore_protocol.config.settings import ServerSettings
from decastore_protocol.errors import CorruptData, NoAnswer, Unreachable
from decastore_protocol.net import http_server
from decastore_protocol.net.http_client import HttpTransport
from decastore_protocol.net.http_heads import MAX_HEAD_BYTES, MAX_HEADERS, http_date
from decastore_protocol.net.routes import Response

POST = b"POST /echo HTTP/1.1\r\nHost: x\r\n"
HELLO = POST + b"Content-Length: 5\r\n\r\nhello"
CHUNKED = POST + b"Transfer-Encoding: chunked\r\n\r\n"
LAST = b"GET /livez HTTP/1.1\r\nConnection: close\r\n\r\n"


async def echo(request):
    return Response([await request.body.whole(100)])


async def describe(request):
    return Response([f"{request.query} {request.headers['X-NAME']}".encode()])


async def stream(request):
    async def more():
        yield b""
        yield b"lo"
        if request.query:
            raise Unreachable("The source has gone.")

    return Response([b"h", b"el"], more=more())


async def crash(request):
    raise KeyError("a bug")


ROUTES = {
    ("POST", "/echo"): echo,
    ("GET", "/a b"): describe,
    ("POST", "/stream"): stream,
    ("POST", "/crash"): crash,
}


@asynccontextmanager
async def connected(routes=ROUTES):
    async with http_server.serving(routes, ServerSettings()) as url:
        reader, writer = await asyncio.open_connection("127.0.0.1", urlsplit(url).port)
        try:
            yield reader, writer
        finally:
            writer.close()


async def replies(*pieces):
    """The status and the body of each reply until the server closes the connection."""
    async with connected() as (reader, writer):
        for piece in pieces:
            writer.write(piece)
            await asyncio.sleep(0.001)
        texts = re.split(rb"HTTP/1\.1 (?=\d{3})", await asyncio.wait_for(reader.read(), 30))
    assert texts[0] == b""
    return [(int(text[:3]), text.partition(b"\r\n\r\n")[2]) for text in texts[1:]]


@pytest.mark.parametrize("bytewise", [False, True])
async def test_requests_that_are_sent_ahead_are_answered_in_order(bytewise):
    sent = HELLO + CHUNKED + b"1;x\r\na\r\n2\r\nbc\r\n0\r\nTrailer: x\r\n\r\n" + POST + b"\r\n"
    sent += b"GET /a%20b?q=%20 HTTP/1.1\r\nx-name: \t value \r\n\r\n" + LAST
    found = await replies(*([bytes([byte]) for byte in sent] if bytewise else [sent]))
    assert found == [(200, body) for body in (b"hello", b"abc", b"", b"q=%20 value", b"ok\n")]


@pytest.mark.parametrize(
    "sent",
    [
        b"\x16\x03\x01",
        b"POST /echo\r\n\r\n",
        b"POST /echo HTTP/2.0\r\n\r\n",
        POST + b"Content-Length: 1\r\nContent-Length: 1\r\n\r\na",
        POST + b"Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        POST + b"Content-Length: +1\r\n\r\na",
        POST + b"Content-Length : 1\r\n\r\na",
        POST + b"Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
        CHUNKED.replace(b"1.1", b"1.0") + b"0\r\n\r\n",
        POST + b"A: b\nContent-Length: 1\r\n\r\na",
        POST + b"A: b\r\n c\r\n\r\n",
        POST + b"A: \0\r\n\r\n",
        POST + b"A: b\r\n" * MAX_HEADERS + b"\r\n",
        (POST + b"A: ").ljust(MAX_HEAD_BYTES, b"b"),
    ],
    ids=lambda sent: repr(sent[-50:]),
)
async def test_a_head_that_is_malformed_or_ambiguous_ends_the_connection(sent):
    assert [status for status, _ in await replies(sent)] == [400]


@pytest.mark.parametrize("chunks", [b"x\r\n", b"1\r\nab\r\n", b"1;\nx\r\na\r\n0\r\n\r\n"])
async def test_a_malformed_chunk_ends_the_connection(chunks):
    [(status, _)] = await replies(CHUNKED + chunks + LAST)
    assert status == CorruptData.http_status


async def test_a_body_that_nobody_read_is_not_taken_for_a_request():
    unknown = b"POST /unknown HTTP/1.1\r\nContent-Length: %d\r\n\r\n" % len(HELLO)
    assert [status for status, _ in await replies(unknown, HELLO, LAST)] == [404, 200]


async def test_a_body_that_nobody_reads_is_not_awaited_for_ever(monkeypatch):
    monkeypatch.setattr(http_server, "LINGER_S", 0.05)
    [(status, _)] = await replies(b"POST /unknown HTTP/1.1\r\nContent-Length: 9\r\n\r\n")
    assert status == 404


async def test_a_reply_to_head_has_no_body():
    assert await replies(b"HEAD /livez HTTP/1.1\r\n\r\n", LAST) == [(200, b""), (200, b"ok\n")]


async def test_a_bug_in_a_handler_is_logged_and_answered(caplog):
    found = await replies(b"POST /crash HTTP/1.1\r\n\r\n", LAST)
    assert [status for status, _ in found] == [500, 200]
    assert "a bug" in caplog.text


async def test_a_stream_arrives_whole_or_is_seen_to_be_cut():
    assert await replies(b"POST /stream HTTP/1.0\r\n\r\n") == [(200, b"hello")]
    transport = HttpTransport()
    async with http_server.serving(ROUTES, ServerSettings()) as url:
        async with transport.post(f"{url}/stream", {}, [], 30) as reply:
            assert await reply.body.whole(100) == b"hello"
        with pytest.raises(NoAnswer, match="closed the connection"):
            async with transport.post(f"{url}/stream?fail", {}, [], 30) as reply:
                await reply.body.whole(100)
        await transport.close()


async def test_a_handler_outlives_its_peer_and_learns_of_a_body_that_was_cut():
    began, outcome = asyncio.Event(), asyncio.Future()

    async def handle(request):
        began.set()
        try:
            await request.body.whole(100)
        except CorruptData as error:
            outcome.set_result(str(error))
        return Response([])

    async with connected({("POST", "/echo"): handle}) as (_, writer):
        writer.write(HELLO[:-1])
        await began.wait()
        writer.close()
        assert "cut short" in await asyncio.wait_for(outcome, 30)


@pytest.mark.parametrize("second", [0, 784_111_777, 1_800_000_000])
def test_a_date_is_written_as_the_standard_library_does(second):
    assert http_date(second) == formatdate(second, usegmt=True)
