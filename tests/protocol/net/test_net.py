"""Requests and replies over real sockets."""

import asyncio
import errno
import socket
import threading

import pytest
import trustme

from decastore_protocol import errors
from decastore_protocol.api.node import Held
from decastore_protocol.config.settings import ServerSettings
from decastore_protocol.limits import MAX_REQUEST_BYTES
from decastore_protocol.net import resolver
from decastore_protocol.net.http_client import HttpTransport
from decastore_protocol.net.http_server import serving
from decastore_protocol.net.routes import Response
from decastore_protocol.net.transport import Call, accepted, ask
from decastore_protocol.runtime.tasks import in_order

ECHO = Call("/echo", Held, Held, None)


async def echo(request):
    return Response.of(await request.message(Held))


async def call(handler, ca_file=None, stall_s=5, **settings):
    transport = HttpTransport(ca_file)
    try:
        async with serving({("POST", ECHO.path): handler}, ServerSettings(**settings)) as url:
            return await ask(transport, url, ECHO, Held((1, 2)), {}, stall_s)
    finally:
        await transport.close()


@pytest.mark.parametrize(
    ("raised", "received"),
    [
        (errors.LeaseExpired("late"), errors.LeaseExpired),
        (OSError(errno.ENOSPC, "full"), errors.NoSpace),
        (OSError(errno.EIO, "bad"), errors.Unreachable),
    ],
)
async def test_an_error_crosses_the_wire_with_its_class(raised, received):
    async def fail(request):
        raise raised

    with pytest.raises(received):
        await call(fail)


async def test_a_server_that_hangs_is_given_up():
    with pytest.raises(errors.NoAnswer, match="did not answer in time"):
        await call(lambda request: asyncio.Future(), stall_s=0.1)


async def test_a_message_over_the_limit_is_refused():
    transport = HttpTransport()
    async with serving({("POST", ECHO.path): echo}, ServerSettings()) as url:
        async with transport.post(url + ECHO.path, {}, [bytes(MAX_REQUEST_BYTES + 1)], 5) as reply:
            with pytest.raises(errors.InvalidRequest, match="over the limit"):
                await accepted(reply, url)
        await transport.close()


async def test_tls_needs_a_certificate_that_the_client_trusts(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    issued = authority.issue_cert("127.0.0.1")
    issued.private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    tls = {"tls_cert": tmp_path / "server.pem", "tls_key": tmp_path / "server.pem"}
    assert await call(echo, tmp_path / "ca.pem", **tls) == Held((1, 2))
    with pytest.raises(errors.NoAnswer, match="set ca_file"):
        await call(echo, **tls)


async def test_a_pipeline_keeps_its_order_and_its_limit():
    running, most = set(), 0

    async def numbers():
        for number in range(10):
            yield number

    async def act(number):
        nonlocal most
        running.add(number)
        most = max(most, len(running))
        await asyncio.sleep(0.01 * (number % 2 == 0))
        running.remove(number)
        return number

    assert [number async for number in in_order(numbers(), act, 3)] == list(range(10))
    assert most == 3


async def test_a_pipeline_is_refilled_while_results_are_used():
    begun = []

    async def numbers():
        for number in range(6):
            yield number

    async def act(number):
        begun.append(number)

    seen = []
    async for _ in in_order(numbers(), act, 3):
        await asyncio.sleep(0)
        seen.append(len(begun))
    assert seen == [3, 4, 5, 6, 6, 6]


async def test_a_name_that_hangs_holds_up_no_other(monkeypatch):
    released, real = threading.Event(), socket.getaddrinfo

    def look_up(host, *rest):
        if host != "alive.test":
            released.wait()
        return real("127.0.0.1", *rest)

    monkeypatch.setattr(resolver.socket, "getaddrinfo", look_up)
    monkeypatch.setattr(resolver, "LOOKUP_TIMEOUT_S", 0.5)
    names = resolver.Resolver()
    hosts = [*(f"dead-{n}.test" for n in range(50)), "alive.test"]
    *dead, alive = await asyncio.gather(*map(names.resolve, hosts), return_exceptions=True)
    released.set()
    await names.close()
    assert alive[0][4][0] == "127.0.0.1"
    assert all(isinstance(answer, OSError) for answer in dead)
