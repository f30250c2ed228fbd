"""Reads an object ahead of its client, as far as the client's speed warrants and no further.

The object is fetched in *windows*, each within one stripe. A window is copied out of the stripe's
buffer at once, so no buffer waits for a client. The first window is small. Later ones grow with
what the client has taken, up to what it takes in a fraction of a second. If it stops taking,
whatever was read ahead is dropped, and read again if it goes on.
"""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass

from decastore.backend import ObjectHandle
from decastore_gateway.transfers.memory import Memory
from decastore_protocol.limits import KIB, MAX_STRIPE_BYTES, MIB

PIECE_BYTES = 256 * KIB
LARGE_PIECE_BYTES = 1 * MIB
LARGE_WINDOW_BYTES = 16 * MIB
"""Only a fast client gets a window this large, and it takes large pieces with fewer writes."""
MIN_WINDOW_BYTES = 512 * KIB
"""A download may always hold this much, outside the budget."""
FIRST_WINDOW_BYTES = 1 * MIB
GROWTH = 4
"""A window has at most this many times the bytes that the client has taken since it last paused."""
WINDOW_S = 0.2
WINDOWS_AHEAD = 3
PAUSE_S = 0.5
"""A client that takes this long over one piece has paused."""
DECODING_BYTES = 8 * MIB
"""What a fetch may need beyond twice its window, if it has to decode."""


@dataclass(frozen=True)
class _Window:
    pieces: asyncio.Task[deque[bytes]]
    counted_bytes: int


async def fetch(source: ObjectHandle, window: range, memory: Memory) -> deque[bytes]:
    """Reads one window, within the budget for coding."""
    if not window:
        return deque()
    taken_bytes = await memory.coding.take(min(MAX_STRIPE_BYTES, 2 * len(window) + DECODING_BYTES))
    piece_bytes = LARGE_PIECE_BYTES if len(window) >= LARGE_WINDOW_BYTES else PIECE_BYTES
    try:
        async with aclosing(source.pieces(window, piece_bytes)) as pieces:
            return deque([piece async for piece in pieces])
    finally:
        memory.coding.give_back(taken_bytes)


class Download:
    def __init__(self, source: ObjectHandle, selected: range, memory: Memory) -> None:
        self._source = source
        self._memory = memory
        self._loop = asyncio.get_running_loop()
        self._left = selected
        """What the client has yet to be given."""
        self._fetched_to = selected.start
        self._windows: deque[_Window] = deque()
        self._taken_bytes = 0
        self._taken_s = 0.0
        """The time that the client took over those bytes. Both start again after a pause."""
        self._has_paused = False

    async def pieces(self) -> AsyncGenerator[bytes, None]:
        """Yields the bytes in order. The time between two yields counts as the client's."""
        try:
            while self._left:
                piece = await self._next_piece()
                self._left = self._left[len(piece) :]
                pause, given_at = self._loop.call_later(PAUSE_S, self._paused), self._loop.time()
                try:
                    yield piece
                finally:
                    pause.cancel()
                self._taken_bytes += len(piece)
                self._taken_s += self._loop.time() - given_at
        finally:
            self._drop_windows()

    async def _next_piece(self) -> bytes:
        if self._windows and not await self._windows[0].pieces:
            self._memory.buffers.give_back(self._windows.popleft().counted_bytes)
            self._read_ahead()
        elif not self._windows:
            self._read_ahead()
        return (await self._windows[0].pieces).popleft()

    def _read_ahead(self) -> None:
        size_bytes = self._window_bytes()
        ahead = WINDOWS_AHEAD if size_bytes > FIRST_WINDOW_BYTES else 1
        while len(self._windows) < ahead and (start := self._fetched_to) < self._left.stop:
            stop = min(start + size_bytes, self._source.stripe_stop(start), self._left.stop)
            if not self._memory.buffers.try_take(counted_bytes := stop - start):
                if self._windows:
                    return
                stop, counted_bytes = min(stop, start + MIN_WINDOW_BYTES), 0
            pieces = asyncio.ensure_future(fetch(self._source, range(start, stop), self._memory))
            self._windows.append(_Window(pieces, counted_bytes))
            self._fetched_to = stop

    def _window_bytes(self) -> int:
        if not self._taken_bytes and not self._has_paused:
            return FIRST_WINDOW_BYTES
        rate = self._taken_bytes / max(self._taken_s, 1e-6)
        wanted_bytes = min(GROWTH * self._taken_bytes, int(rate * WINDOW_S))
        return max(MIN_WINDOW_BYTES, wanted_bytes // PIECE_BYTES * PIECE_BYTES)

    def _paused(self) -> None:
        self._taken_bytes, self._taken_s, self._has_paused = 0, 0.0, True
        if self._fetched_to - self._left.start > MIN_WINDOW_BYTES:
            self._drop_windows()

    def _drop_windows(self) -> None:
        while self._windows:
            window = self._windows.popleft()
            self._memory.buffers.give_back(window.counted_bytes)
            if not window.pieces.cancel() and not window.pieces.cancelled():
                window.pieces.exception()  # An error in bytes that nobody asked for is no news.
        self._fetched_to = self._left.start
