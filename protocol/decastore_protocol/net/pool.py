"""Opens connections, and keeps those that are idle for the next request, within a limit on all."""

import asyncio
import ipaddress
import socket
import ssl
from dataclasses import dataclass
from functools import lru_cache
from urllib.parse import urlsplit

import aiohappyeyeballs

from decastore_protocol.limits import KIB, MAX_REPLY_BYTES
from decastore_protocol.net.connection import Connection, Copying
from decastore_protocol.net.resolver import Address, Resolver

KEEP_IDLE_S = 15.0
"""Well below the time after which a server cuts an idle connection."""
NEXT_ADDRESS_AFTER_S = 0.25
INBOX_BYTES = 64 * KIB
"""Small, since what arrives before its reader has named a target is copied twice."""


@dataclass(frozen=True)
class Origin:
    """A server, as the part of a URL before its path names it."""

    name: str
    authority: str
    host: str
    port: int
    uses_tls: bool


@lru_cache(maxsize=4096)
def split_url(url: str) -> tuple[Origin, str]:
    """Returns the origin and the path. Raises ValueError unless it is a URL of HTTP or HTTPS."""
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise ValueError(url)
    uses_tls = parts.scheme == "https"
    port = parts.port or (443 if uses_tls else 80)
    authority = parts.netloc if parts.netloc.isascii() else parts.netloc.encode("idna").decode()
    origin = Origin(f"{parts.scheme}://{parts.netloc}", authority, parts.hostname, port, uses_tls)
    return origin, (parts.path or "/") + (f"?{parts.query}" if parts.query else "")


class Pool:
    """Makes room by closing the connections that have been idle longest.

    The caller must limit the number of busy ones.
    """

    def __init__(self, max_connections: int, tls: ssl.SSLContext | None) -> None:
        """Without `tls`, the system's certificates are loaded when they are first needed."""
        self._max_connections = max_connections
        self._tls = tls
        self._resolver = Resolver()
        self._scratch = memoryview(bytearray(INBOX_BYTES))
        self._open: set[Connection] = set()
        self._opening_count = 0
        self._idle_since: dict[Connection, float] = {}
        """The oldest comes first."""
        self._idle_by_origin: dict[str, dict[Connection, None]] = {}

    def take_idle(self, origin: Origin) -> Connection | None:
        expired_at = asyncio.get_running_loop().time() - KEEP_IDLE_S
        while self._idle_since:
            oldest, since = next(iter(self._idle_since.items()))
            if since > expired_at:
                break
            oldest.abort()
        while idle := self._idle_by_origin.get(origin.name):
            connection = next(reversed(idle))
            if connection.is_clean:
                self._end_idleness(connection)
                return connection
            connection.abort()
        return None

    async def connect(self, origin: Origin, timeout_s: float) -> Connection:
        """Raises OSError, of which TimeoutError and the errors of TLS are kinds."""
        self._opening_count += 1
        try:
            busy_count = len(self._open) - len(self._idle_since) + self._opening_count
            if self.close_idle(keep=self._max_connections - busy_count):
                await asyncio.sleep(0)  # The event loop closes their sockets in its next pass.
            addresses = _literal(origin) or await self._resolver.resolve(origin.host, origin.port)
            if origin.uses_tls and self._tls is None:
                self._tls = ssl.create_default_context()
            async with asyncio.timeout(timeout_s):
                connection = await self._connect_to(origin, addresses)
        finally:
            self._opening_count -= 1
        if not connection.is_closed:
            self._open.add(connection)
        return connection

    def keep(self, connection: Connection) -> None:
        """Takes back a connection whose reply has been read to its end."""
        if not connection.is_clean:
            connection.abort()
            return
        self._idle_since[connection] = asyncio.get_running_loop().time()
        self._idle_by_origin.setdefault(connection.peer, {})[connection] = None

    def close_idle(self, keep: int = 0) -> bool:
        """Closes all but `keep` idle connections, and returns whether there were any to close."""
        excess = len(self._idle_since) - max(0, keep)
        for _ in range(excess):
            next(iter(self._idle_since)).abort()
        return excess > 0

    async def close(self) -> None:
        """Closes the busy connections too. The pool can be used again afterwards."""
        for connection in list(self._open):
            connection.abort()
        await self._resolver.close()
        await asyncio.sleep(0)

    async def _connect_to(self, origin: Origin, addresses: list[Address]) -> Connection:
        connected = await aiohappyeyeballs.start_connection(
            addr_infos=addresses, happy_eyeballs_delay=NEXT_ADDRESS_AFTER_S
        )
        try:
            connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        except OSError:
            connected.close()
            raise
        # With TLS, a reply that ends its connection must fit the inbox; see `Copying`.
        full_bytes = MAX_REPLY_BYTES if origin.uses_tls else None
        connection = Connection(origin.name, self._scratch, self._forget, full_bytes)
        await asyncio.get_running_loop().create_connection(
            lambda: Copying(connection) if origin.uses_tls else connection,
            sock=connected,
            ssl=self._tls if origin.uses_tls else None,
            server_hostname=origin.host.rstrip(".") if origin.uses_tls else None,
        )
        return connection

    def _forget(self, connection: Connection) -> None:
        self._open.discard(connection)
        if connection in self._idle_since:
            self._end_idleness(connection)

    def _end_idleness(self, connection: Connection) -> None:
        del self._idle_since[connection]
        del (idle := self._idle_by_origin[connection.peer])[connection]
        if not idle:
            del self._idle_by_origin[connection.peer]


def _literal(origin: Origin) -> list[Address]:
    """The address, if the host is written as one and so needs no look-up."""
    try:
        version = ipaddress.ip_address(origin.host).version
    except ValueError:
        return []
    family = socket.AF_INET if version == 4 else socket.AF_INET6
    return [(family, socket.SOCK_STREAM, socket.IPPROTO_TCP, "", (origin.host, origin.port))]
