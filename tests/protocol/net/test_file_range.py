"""Replies that are sent from a file."""

import asyncio
import os

import pytest
import trustme

from decastore_protocol.config.settings import ServerSettings
from decastore_protocol.errors import NoAnswer
from decastore_protocol.net.file_range import FileRange, OpenFile
from decastore_protocol.net.http_client import HttpTransport
from decastore_protocol.net.http_server import serving
from decastore_protocol.net.routes import Response
from decastore_protocol.runtime.process import new_event_loop

DATA = os.urandom(12_000_000)
"""More than the kernel's buffers take, so that the sender has to wait."""


@pytest.fixture(params=["asyncio", "uvloop", "asyncio with TLS", "uvloop with TLS"])
def fetch(request, tmp_path):
    """Serves pieces, among which a range stands for that of a file, and reads some or all."""
    authority, pem, path = trustme.CA(), tmp_path / "server.pem", tmp_path / "file"
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    tls = {"tls_cert": pem, "tls_key": pem} if "TLS" in request.param else {}
    path.write_bytes(DATA)

    async def exchange(pieces, size_bytes):
        async def answer(request):
            with path.open("rb") as file:
                opened = OpenFile(file.fileno())
            return Response(
                [FileRange(opened, p.start, len(p)) if isinstance(p, range) else p for p in pieces]
            )

        transport = HttpTransport(tmp_path / "ca.pem")
        async with serving({("POST", "/"): answer}, ServerSettings(**tls)) as url:
            try:
                async with transport.post(url, {}, [], 30) as reply:
                    await asyncio.sleep(0.05)
                    return await reply.body.exactly(size_bytes or sum(map(len, pieces)))
            finally:
                await transport.close()

    def run(pieces, size_bytes=None):
        received = []

        async def leaving_nothing_open():
            before = len(os.listdir("/proc/self/fd"))
            received.append(await exchange(pieces, size_bytes))
            await asyncio.sleep(0.05)
            assert len(os.listdir("/proc/self/fd")) <= before + 1  # libuv keeps one in reserve.

        new_loop = new_event_loop if "uvloop" in request.param else asyncio.new_event_loop
        with asyncio.Runner(loop_factory=new_loop) as runner:
            runner.run(leaving_nothing_open())
        return received[0]

    return run


def test_ranges_and_bytes_arrive_in_order(fetch):
    pieces = [b"a", range(5, len(DATA)), range(3), DATA, range(7, 9), b"z"]
    assert fetch(pieces) == b"a" + DATA[5:] + DATA[:3] + DATA + DATA[7:9] + b"z"


def test_a_reader_may_leave_early(fetch, caplog):
    assert fetch([range(len(DATA))], 10) == DATA[:10]
    assert not caplog.text


def test_a_file_that_has_shrunk_cuts_the_reply(fetch, caplog):
    with pytest.raises(NoAnswer, match="closed the connection"):
        fetch([range(len(DATA) - 5, len(DATA) + 5)])
    assert "shorter than was expected" in caplog.text
