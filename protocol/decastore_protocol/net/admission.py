"""Decides when a request may have a connection, so that a process stays within its file limit.

A request first takes one of its server's slots, and then one of the slots that all servers share.
Both queues are first come, first served. A server has at most an eighth of the shared slots, so
one that hangs leaves the rest to the others. Lease renewals and pings have a reserve of slots,
so they never wait behind other requests, not even those to the same server. Every request takes
its slots in the same order and needs no others to finish, so there is no deadlock.

A request's timeouts start when it is admitted. A caller with a timer of its own asks
`was_held_back` before it blames a server for being late.
"""

import asyncio
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

MAX_CONNECTIONS_PER_SERVER = 64
_SHARES = 8
"""The reserve is one in this many of all connections.

A server may use as big a share of the rest.
"""


@dataclass
class Server:
    slots: asyncio.Semaphore
    silent_since: float = math.inf
    """When the first request since the server's last answer was sent, on the event loop's clock.

    Infinite if there has been none.
    """


@dataclass
class _Wait:
    server: Server
    ended_at: float = math.inf


_uses_reserve = ContextVar("uses_reserve", default=False)
_last_waits: WeakKeyDictionary[asyncio.Future[Any], _Wait] = WeakKeyDictionary()


class Admission:
    def __init__(self, max_connections: int) -> None:
        reserved = max(1, max_connections // _SHARES)
        shared = max(1, max_connections - reserved)
        self._per_server = min(MAX_CONNECTIONS_PER_SERVER, max(1, shared // _SHARES))
        self._reserved = asyncio.Semaphore(reserved)
        self._shared = asyncio.Semaphore(shared)
        self._servers: WeakValueDictionary[tuple[str, bool], Server] = WeakValueDictionary()

    async def turn(self, origin: str) -> "Turn":
        """Waits until a request to `origin` may be sent. It holds its slots until it is ended."""
        reserved = _uses_reserve.get()
        server = self._servers.get((origin, reserved))
        if server is None:
            server = self._servers[origin, reserved] = Server(asyncio.Semaphore(self._per_server))
        common = self._reserved if reserved else self._shared
        await _acquire(server.slots, server)
        try:
            await _acquire(common, server)
        except BaseException:
            server.slots.release()
            raise
        return Turn(server, common)


class Turn:
    def __init__(self, server: Server, common: asyncio.Semaphore) -> None:
        self.server, self._common = server, common

    def end(self) -> None:
        self._common.release()
        self.server.slots.release()


@contextmanager
def using_reserve() -> Iterator[None]:
    """The requests of this block do not queue behind ordinary ones."""
    token = _uses_reserve.set(True)
    try:
        yield
    finally:
        _uses_reserve.reset(token)


@contextmanager
def held_back(server: Server) -> Iterator[None]:
    """Records that the current task is waiting for this machine, and not for `server`."""
    wait = _Wait(server)
    if task := asyncio.current_task():
        _last_waits[task] = wait
    try:
        yield
    finally:
        wait.ended_at = asyncio.get_running_loop().time()


def was_held_back(requests: Iterable[asyncio.Future[Any]], within_s: float) -> bool:
    """Whether any of these tasks has had to wait for a connection in the last `within_s`.

    A wait does not count if its server has left other requests unanswered for all that time,
    because then the server is the reason for the queue.
    """
    since = asyncio.get_running_loop().time() - within_s
    waits = filter(None, map(_last_waits.get, requests))
    return any(wait.ended_at > since and wait.server.silent_since > since for wait in waits)


async def _acquire(slots: asyncio.Semaphore, server: Server) -> None:
    if slots.locked():
        with held_back(server):
            await slots.acquire()
    else:
        await slots.acquire()
