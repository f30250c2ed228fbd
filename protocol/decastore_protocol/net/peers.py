"""Keeps the peers of a server from using up its connections, or its places for requests.

A connection is either being worked on, or *waiting for its peer*: for a request, for more of a
body, or for room to send a reply. One that has waited for the idle time is cut. When connections or
places run short, those that have waited longest are cut sooner. So peers that do nothing cannot
keep out one that would.

A request that finds no place queues for a while, and is then refused. The queue is shorter than the
limit on connections, which leaves room to answer a check of liveness and to send refusals.
"""

import asyncio
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass

from decastore_protocol.net.shortages import open_file_limit

CHECK_EVERY_S = 1.0
QUEUE_WAIT_S = 10.0
STALLED_AFTER_S = 5.0
"""A request whose peer has done nothing for this long gives its place up to one that is queued."""
UNUSED_AFTER_S = 0.5
"""A connection that has carried no request for this long is closed if there are too many."""
ROOM_CHECK_EVERY_S = 0.05
MAX_CONNECTIONS = 4096
MIN_CONNECTIONS = 32
OTHER_FILES = 64
"""Half of the limit on open files is for calls to other servers, and this many are for the rest."""
SPARE_CONNECTIONS = 16


class Overloaded(Exception):
    """No place for the request came free in time."""


@dataclass(eq=False)
class _Connection:
    key: object
    abort: Callable[[], None]
    transport: asyncio.Transport | None
    waiting_since: float | None
    has_place: bool = False
    unsent_bytes: int = 0


_current = ContextVar[_Connection]("connection")


class _Place:
    def __init__(self, connection: _Connection, places: asyncio.Semaphore) -> None:
        self._connection, self._places = connection, places

    def __enter__(self) -> None:
        self._connection.has_place = True

    def __exit__(self, *exception: object) -> None:
        self._connection.has_place = False
        self._connection.waiting_since = asyncio.get_running_loop().time()
        self._places.release()


class Peers:
    def __init__(self, max_requests: int, idle_s: float) -> None:
        available = open_file_limit() // 2 - OTHER_FILES
        self._max_connections = max(MIN_CONNECTIONS, min(MAX_CONNECTIONS, available))
        max_requests = min(max_requests, self._max_connections * 3 // 4)
        self._max_queued = max(0, self._max_connections - max_requests - SPARE_CONNECTIONS)
        self._places = asyncio.Semaphore(max_requests)
        self._queued = 0
        self._idle_s = idle_s
        self._clock = asyncio.get_running_loop().time
        self._connections: dict[object, _Connection] = {}

    def opened(
        self, key: object, abort: Callable[[], None], transport: asyncio.Transport | None = None
    ) -> None:
        """`key` is the connection's protocol, or its socket until the handshake is over."""
        self._connections[key] = _Connection(key, abort, transport, self._clock())

    def closed(self, key: object) -> None:
        self._connections.pop(key, None)

    def heard_from(self, protocol: object) -> None:
        """Notes a request that needs no place."""
        if connection := self._connections.get(protocol):
            connection.waiting_since = self._clock()

    async def make_room(self) -> None:
        """Returns once the connections are within their limit, and closes unused ones for that."""
        while (excess := len(self._connections) - self._max_connections) > 0:
            if unused := [each for each in self._waiting_for(UNUSED_AFTER_S) if not each.has_place]:
                self._cut(unused[:excess])
                await asyncio.sleep(0)  # The event loop closes them on its next turn.
            else:
                await asyncio.sleep(ROOM_CHECK_EVERY_S)

    async def place_for(self, protocol: object) -> "_Place":
        """Takes a place for one request, to be held in a `with` block.

        Raises Overloaded if it gets none, or its peer has left.
        """
        if (connection := self._connections.get(protocol)) is None:
            raise Overloaded
        _current.set(connection)
        connection.waiting_since = None
        try:
            await (self._queue() if self._places.locked() else self._places.acquire())
            if protocol not in self._connections:
                self._places.release()
                raise Overloaded
        except BaseException:
            connection.waiting_since = self._clock()
            raise
        return _Place(connection, self._places)

    async def check(self) -> None:
        """Cuts the connections that have waited too long. Call it every CHECK_EVERY_S."""
        for connection in self._waiting_for(CHECK_EVERY_S):
            # A slow peer takes a reply bit by bit, long before there is room to write more.
            if (unsent_bytes := _unsent_bytes(connection.transport)) != connection.unsent_bytes:
                connection.unsent_bytes, connection.waiting_since = unsent_bytes, self._clock()
        self._cut(self._waiting_for(self._idle_s))
        self._cut_stalled(self._queued)

    async def _queue(self) -> None:
        if not self._cut_stalled(1) and self._queued >= self._max_queued:
            raise Overloaded
        self._queued += 1
        try:
            async with asyncio.timeout(QUEUE_WAIT_S):
                await self._places.acquire()
        except TimeoutError:
            raise Overloaded from None
        finally:
            self._queued -= 1

    def _cut_stalled(self, count: int) -> bool:
        stalled = [each for each in self._waiting_for(STALLED_AFTER_S) if each.has_place]
        self._cut(stalled[:count])
        return bool(stalled)

    def _waiting_for(self, at_least_s: float) -> list[_Connection]:
        """The connections that have waited so long for their peers, the longest first."""
        before = self._clock() - at_least_s
        waiting = [
            each
            for each in self._connections.values()
            if each.waiting_since is not None and each.waiting_since <= before
        ]
        return sorted(waiting, key=lambda each: each.waiting_since or 0)

    def _cut(self, connections: list[_Connection]) -> None:
        for connection in connections:
            self.closed(connection.key)
            connection.abort()


class WaitingForPeer:
    """Marks the block in which the present request cannot go on without its peer."""

    def __enter__(self) -> None:
        self._connection = _current.get()
        self._connection.waiting_since = asyncio.get_running_loop().time()

    def __exit__(self, *exception: object) -> None:
        self._connection.waiting_since = None


def limit_unsent(transport: asyncio.BaseTransport, size_bytes: int) -> None:
    """Has the kernel queue no more than this beyond what is in flight, where it can be told to.

    Otherwise it takes megabytes for a peer that reads nothing, and hides how slow that peer is.
    """
    with suppress(AttributeError, OSError):
        connected = transport.get_extra_info("socket")
        connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, size_bytes)


def _unsent_bytes(transport: asyncio.Transport | None) -> int:
    """What the peer has yet to acknowledge, in this process and, on Linux, in the kernel."""
    if transport is None or transport.is_closing():
        return 0
    in_kernel = 0
    if sys.platform == "linux" and (connected := transport.get_extra_info("socket")):
        import fcntl
        import termios

        with suppress(OSError, ValueError):
            answer = fcntl.ioctl(connected.fileno(), termios.TIOCOUTQ, bytes(4))
            in_kernel = int.from_bytes(answer, sys.byteorder)
    return transport.get_write_buffer_size() + in_kernel
