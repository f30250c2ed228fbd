"""How connections end and requests begin, as proxies and other servers do it."""

import asyncio
import os
import socket
import ssl
import struct
import threading
import time
from contextlib import suppress

import pytest
import trustme
import uvloop

from decastore_protocol.config.settings import ServerSettings
from decastore_protocol.errors import NoAnswer
from decastore_protocol.net.http_client import HttpTransport
from decastore_protocol.net.http_server import serving
from decastore_protocol.net.routes import Response

LOOPS = {"asyncio": asyncio.new_event_loop, "uvloop": uvloop.new_event_loop}


def run(loop, work):
    with asyncio.Runner(loop_factory=LOOPS[loop]) as runner:
        return runner.run(asyncio.wait_for(work, 25))


@pytest.fixture
def pem(tmp_path):
    ca = trustme.CA()
    ca.cert_pem.write_to_path(tmp_path / "ca.pem")
    ca.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "s.pem")
    return tmp_path / "s.pem"


def one_shot(act, pem=None):
    listening = socket.create_server(("127.0.0.1", 0))

    def serve():
        with listening:
            s, _ = listening.accept()
        if pem:
            c = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
            c.load_cert_chain(pem)
            s = c.wrap_socket(s, server_side=True)
        with s:
            s.recv(65536)
            act(s)

    url = f"http{'s' if pem else ''}://127.0.0.1:{listening.getsockname()[1]}/"
    threading.Thread(target=serve, daemon=True).start()
    return url


@pytest.mark.parametrize("how", ["whole", "fill_each"])
@pytest.mark.parametrize("size", [200_000, 2_000_000])
@pytest.mark.parametrize("tls", ["plain", "tls"])
@pytest.mark.parametrize("loop", LOOPS)
def test_a_whole_reply_followed_by_a_close_arrives(loop, tls, size, how, pem):
    """As nginx ends a connection: the reply, close_notify, FIN."""
    data = os.urandom(size)

    def act(s):
        s.sendall(
            b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: %d\r\n\r\n" % size + data
        )
        if tls == "tls":
            s.setblocking(False)
            with suppress(OSError):
                s.unwrap()

    async def work():
        transport = HttpTransport(pem.parent / "ca.pem")
        async with transport.post(one_shot(act, pem if tls == "tls" else None), {}, [], 5) as reply:
            await asyncio.sleep(0.05)
            if how == "whole":
                return await reply.body.whole(size)
            b = memoryview(bytearray(size))
            async for _ in reply.body.fill_each(
                [b[i : i + 10_000] for i in range(0, size, 10_000)]
            ):
                pass
            return bytes(b)

    same = run(loop, work()) == data
    assert same


@pytest.mark.parametrize("loop", LOOPS)
def test_a_reset_is_not_the_end_of_a_body(loop):
    def act(s):
        s.sendall(b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\nhalf")
        time.sleep(0.3)
        s.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    async def work():
        async with HttpTransport().post(one_shot(act), {}, [], 5) as reply:
            return await reply.body.whole(100)

    with pytest.raises(NoAnswer):
        run(loop, work())


@pytest.mark.parametrize(
    "text",
    [
        b"GET http://127.0.0.1/x HTTP/1.1\r\nHost: x\r\n\r\n",
        b"\r\nGET /x HTTP/1.1\r\nHost: x\r\n\r\n",
        b"GET /x HTTP/1.0\r\n\r\n",
    ],
    ids=["absolute", "crlf", "1.0"],
)
async def test_a_request_may_have_any_lawful_form(text):
    async def ok(_):
        return Response([b"ok"])

    async with serving({("GET", "/x"): ok}, ServerSettings(port=0)) as url:
        r, w = await asyncio.open_connection("127.0.0.1", int(url.rpartition(":")[2]))
        w.write(text)
        line = await r.readline()
        w.close()
    assert b" 200 " in line


@pytest.mark.parametrize("loop", LOOPS)
def test_our_tls_server_sends_all_before_it_closes(loop, pem):
    data = os.urandom(6_000_000)

    async def ok(_):
        return Response([data])

    def fetch(port):
        c = ssl.create_default_context(cafile=pem.parent / "ca.pem")
        with c.wrap_socket(
            socket.create_connection(("127.0.0.1", port)), server_hostname="127.0.0.1"
        ) as s:
            s.sendall(b"GET /x HTTP/1.0\r\n\r\n")
            time.sleep(0.3)
            got = bytearray()
            while piece := s.recv(1 << 20):
                got += piece
            return got

    async def work():
        async with serving(
            {("GET", "/x"): ok}, ServerSettings(port=0, tls_cert=pem, tls_key=pem)
        ) as url:
            return await asyncio.to_thread(fetch, int(url.rpartition(":")[2]))

    same = run(loop, work()).endswith(data)
    assert same
