"""Bounds the memory of all transfers together."""

import asyncio
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field

from decastore_gateway.errors import slow_down
from decastore_gateway.transfers.spool import Spool
from decastore_protocol.limits import MIB

CODING_BYTES = 400 * MIB
BUFFER_BYTES = 300 * MIB
MAX_WAIT_S = 20.0


class Budget:
    def __init__(self, total_bytes: int) -> None:
        self._total_bytes = self._free_bytes = total_bytes
        self._queue: deque[tuple[int, asyncio.Future[None]]] = deque()

    def try_take(self, size_bytes: int) -> bool:
        if self._queue or size_bytes > self._free_bytes:
            return False
        self._free_bytes -= size_bytes
        return True

    async def take(self, size_bytes: int) -> int:
        """Waits its turn for this many bytes, or for the whole budget if that is less.

        Returns the number to give back. Raises SlowDown after MAX_WAIT_S.
        """
        size_bytes = min(size_bytes, self._total_bytes)
        if not size_bytes or self.try_take(size_bytes):
            return size_bytes
        granted = asyncio.get_running_loop().create_future()
        self._queue.append(entry := (size_bytes, granted))
        try:
            await asyncio.wait([granted], timeout=MAX_WAIT_S)
            if not granted.done():
                raise slow_down("The gateway's memory is taken by other transfers.")
        except BaseException:
            with suppress(ValueError):
                self._queue.remove(entry)
            self.give_back(size_bytes if granted.done() else 0)
            raise
        return size_bytes

    def give_back(self, size_bytes: int) -> None:
        self._free_bytes += size_bytes
        while self._queue and self._queue[0][0] <= self._free_bytes:
            wanted_bytes, granted = self._queue.popleft()
            self._free_bytes -= wanted_bytes
            granted.set_result(None)


@dataclass(frozen=True)
class Memory:
    coding: Budget = field(default_factory=lambda: Budget(CODING_BYTES))
    """For stripes on their way to or from the nodes. It is waited for, since no client holds it."""
    buffers: Budget = field(default_factory=lambda: Budget(BUFFER_BYTES))
    """For bytes that wait for a client. Nobody waits for this: a transfer does without instead."""
    spool: Spool = field(default_factory=Spool)
