"""A pool of connections whose limit covers the idle ones, which aiohttp's own limit leaves out."""

import asyncio
from functools import partial
from typing import Any

import aiohttp
from aiohttp.abc import AbstractResolver
from aiohttp.connector import Connection

DNS_CACHE_S = 1  # A container that is replaced comes back at another address.


class BoundedConnector(aiohttp.TCPConnector):
    """Makes room by closing the connections that have been idle longest.

    The caller must limit the number of busy ones.
    """

    def __init__(self, max_connections: int, resolver: AbstractResolver) -> None:
        super().__init__(limit=0, ttl_dns_cache=DNS_CACHE_S, resolver=resolver)
        self._max_connections = max_connections
        self._busy_count = 0
        self._idle: dict[asyncio.Transport, None] = {}

    async def connect(self, *args: Any, **kwargs: Any) -> Connection:
        self._busy_count += 1
        try:
            if self.close_idle(keep=self._max_connections - self._busy_count):
                await asyncio.sleep(0)  # The event loop closes their sockets in its next pass.
            connection = await super().connect(*args, **kwargs)
        except BaseException:
            self._busy_count -= 1
            raise
        if connection.transport is not None:
            self._idle.pop(connection.transport, None)
        connection.add_callback(partial(self._on_release, connection.transport))
        return connection

    def close_idle(self, keep: int = 0) -> bool:
        """Closes all but `keep` idle connections, and returns whether there were any to close.

        They need not be taken out of aiohttp's pool, which skips closed connections by itself.
        """
        excess = len(self._idle) - max(0, keep)
        for _ in range(excess):
            oldest = next(iter(self._idle))
            del self._idle[oldest]
            if not oldest.is_closing():
                oldest.abort()
        return excess > 0

    def _on_release(self, transport: asyncio.Transport | None) -> None:
        self._busy_count -= 1
        if transport is None or transport.is_closing():
            return
        if transport.get_write_buffer_size():
            # A plain close would keep the socket until a hung server had taken the rest.
            transport.abort()
            return
        self._idle[transport] = None
        while (oldest := next(iter(self._idle))).is_closing():
            del self._idle[oldest]
