"""Accepts a server's connections, no faster than it has room for them.

The event loop's own listener accepts until the process has no descriptor left, and does not show a
connection before its TLS handshake is over. Here each one counts from the moment it is accepted,
and those for which there is no room wait in the kernel's backlog.
"""

import asyncio
import errno
import socket
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager, suppress
from functools import partial

from decastore_protocol.config.settings import ServerSettings
from decastore_protocol.errors import SettingsError
from decastore_protocol.net.http_client import os_reason
from decastore_protocol.net.peers import CHECK_EVERY_S, Peers
from decastore_protocol.net.shortages import is_shortage
from decastore_protocol.runtime.tasks import cancel_all, repeating

BACKLOG = 1024
SHORTAGE_PAUSE_S = 0.1

NewProtocol = Callable[[], asyncio.BaseProtocol]


@asynccontextmanager
async def accepting(
    new_protocol: NewProtocol, peers: Peers, settings: ServerSettings
) -> AsyncIterator[str]:
    """Accepts connections and cuts idle ones while the block runs, and gives it the URL."""
    tls = _tls_context(settings)
    host = f"[{settings.host}]" if ":" in settings.host else settings.host
    async with (
        _Listener(new_protocol, peers, tls).accepting(settings) as port,
        repeating(peers.check, CHECK_EVERY_S),
    ):
        yield f"{'https' if tls else 'http'}://{host}:{port}"


class _Listener:
    def __init__(self, new_protocol: NewProtocol, peers: Peers, tls: ssl.SSLContext | None) -> None:
        self._new_protocol = new_protocol
        self._peers = peers
        self._tls = tls
        self._loop = asyncio.get_running_loop()
        self._handshakes: dict[socket.socket, asyncio.Task[None]] = {}

    @asynccontextmanager
    async def accepting(self, settings: ServerSettings) -> AsyncIterator[int]:
        """Accepts connections while the block runs, and gives it the port."""
        with ExitStack() as stack:
            try:
                sockets = _bind(settings, stack)
            except OSError as error:
                raise SettingsError(
                    f"Cannot listen on {settings.host} port {settings.port}: {os_reason(error)}. "
                    "Choose another with --host or --port."
                ) from None
            tasks = [asyncio.ensure_future(self._accept(each)) for each in sockets]
            try:
                yield sockets[0].getsockname()[1]
            finally:
                await cancel_all(tasks)
                for accepted in self._handshakes:
                    _hang_up(accepted)
                await asyncio.gather(*self._handshakes.values())

    async def _accept(self, listening: socket.socket) -> None:
        while True:
            try:
                accepted = await self._next_connection(listening)
            except OSError as error:  # Unless it is a shortage, it concerns only that connection.
                await asyncio.sleep(SHORTAGE_PAUSE_S if is_shortage(error) else 0)
                continue
            self._peers.opened(accepted, partial(_hang_up, accepted))
            self._handshakes[accepted] = asyncio.ensure_future(self._shake_hands(accepted))
            await self._peers.make_room()

    async def _next_connection(self, listening: socket.socket) -> socket.socket:
        """Takes a backlog all at once, since each turn of a busy event loop is long."""
        try:
            accepted, _ = listening.accept()
        except BlockingIOError:
            accepted, _ = await self._loop.sock_accept(listening)
        accepted.setblocking(False)
        return accepted

    async def _shake_hands(self, accepted: socket.socket) -> None:
        try:
            with suppress(OSError):
                await self._loop.connect_accepted_socket(
                    self._new_protocol, accepted, ssl=self._tls
                )
        finally:
            del self._handshakes[accepted]
            self._peers.closed(accepted)


def _bind(settings: ServerSettings, stack: ExitStack) -> list[socket.socket]:
    """Listens on each of the host's addresses that this machine has, and on one at least."""
    found = socket.getaddrinfo(
        settings.host or None, settings.port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE
    )
    sockets, failures = [], []
    for family, _, _, _, address in dict.fromkeys(found):
        try:
            bound = socket.create_server(address, family=family, backlog=BACKLOG)
        except OSError as error:
            if error.errno not in (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL):
                raise
            failures.append(error)
        else:
            bound.setblocking(False)
            sockets.append(stack.enter_context(bound))
    if not sockets:
        raise failures[0]
    return sockets


def _hang_up(accepted: socket.socket) -> None:
    """Makes a handshake fail. The event loop owns the socket by then, and closes it."""
    with suppress(OSError):
        accepted.shutdown(socket.SHUT_RDWR)


def _tls_context(settings: ServerSettings) -> ssl.SSLContext | None:
    if settings.tls_cert is None:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(settings.tls_cert, settings.tls_key)
    except OSError as error:
        raise SettingsError(
            f"Cannot load {settings.tls_cert} with {settings.tls_key}: {error.strerror}. "
            "Give a PEM certificate and its own unencrypted key."
        ) from None
    return context
