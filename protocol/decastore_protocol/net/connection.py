"""One connection's bytes: sent with back-pressure, and received straight into the reader's buffers.

Bytes that arrive go into the *targets* that a reader has named, with no copy in between. While
there are none they wait in a small inbox, and when that is full the socket is no longer read. So a
connection holds little memory however much its peer sends.
"""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, Callable, Sequence
from typing import cast

from decastore_protocol.errors import NoAnswer
from decastore_protocol.formats.encoding import Bytes
from decastore_protocol.limits import KIB

INBOX_BYTES = 64 * KIB
"""Reading pauses once the inbox has this much, so it never has twice as much."""
MAX_JOINED_BYTES = 64 * KIB
"""Up to this size, joining the pieces of a message costs less than sending each."""


class Connection(asyncio.BufferedProtocol):
    """Used by one task at a time. Each wait raises NoAnswer if nothing moves for `stall_s`."""

    _transport: asyncio.Transport

    def __init__(
        self, origin: str, scratch: memoryview, on_closed: Callable[["Connection"], None]
    ) -> None:
        """`scratch` is used only within a callback of the event loop, so all can share one."""
        self.origin = origin
        self.stall_s = 0.0
        self.is_closed = False
        self._scratch = scratch
        self._on_closed = on_closed
        self._loop = asyncio.get_running_loop()
        self._inbox = bytearray()
        self._targets: deque[memoryview] = deque()
        self._reading_paused = self._writing_paused = False
        self._waiter: asyncio.Future[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._moved_at = 0.0

    @property
    def is_clean(self) -> bool:
        """Whether it is open, with nothing left to send and nothing received that was not read."""
        return not (self.is_closed or self._inbox or self._transport.get_write_buffer_size())

    def abort(self) -> None:
        """A plain close would keep the socket until a hung server had taken what is unsent."""
        if not self.is_closed:
            self._transport.abort()
            self.connection_lost(None)

    async def send(self, pieces: Sequence[Bytes]) -> bool:
        """Returns False if it stopped early, because the peer has answered or hung up."""
        if sum(map(len, pieces)) <= MAX_JOINED_BYTES:
            pieces = [b"".join(pieces)]
        for piece in pieces:
            if self._inbox or self.is_closed or self._transport.is_closing():
                return False
            self._transport.write(piece)
            while self._writing_paused and not (self._inbox or self.is_closed):
                await self._wait()
        return True

    async def receive(self, limit_bytes: int) -> bytes:
        """The next bytes, or empty bytes if the peer has hung up."""
        while not (self._inbox or self.is_closed):
            await self._wait()
        return self._take(limit_bytes)

    async def receive_until(self, end: bytes, limit_bytes: int) -> bytes | None:
        """The bytes before the next `end`, which is dropped. None if it is not within the limit."""
        while (size_bytes := self._inbox.find(end, 0, limit_bytes)) < 0:
            if len(self._inbox) >= min(limit_bytes, INBOX_BYTES):
                return None
            await self._wait()
        return self._take(size_bytes + len(end))[:size_bytes]

    async def receive_into(self, targets: Sequence[memoryview]) -> AsyncGenerator[None, None]:
        """Fills the targets in order, and yields once for each that is full.

        Nothing is written to them after the generator is closed.
        """
        for target in targets:
            arrived = self._take(len(target))
            target[: len(arrived)] = arrived
            if len(arrived) < len(target):
                self._targets.append(target[len(arrived) :])
        try:
            for later_count in reversed(range(len(targets))):
                while len(self._targets) > later_count:
                    await self._wait()
                yield
        finally:
            self._targets.clear()

    def put_back(self, data: Bytes) -> None:
        """Makes bytes that were received the next to be received again."""
        self._inbox[:0] = data

    def hung_up(self) -> NoAnswer:
        return NoAnswer(f"{self.origin} closed the connection.")

    def _take(self, limit_bytes: int) -> bytes:
        with memoryview(self._inbox) as inbox:
            taken = inbox[:limit_bytes].tobytes()
        del self._inbox[:limit_bytes]
        if self._reading_paused and len(self._inbox) < INBOX_BYTES and not self.is_closed:
            self._reading_paused = False
            self._transport.resume_reading()
        return taken

    async def _wait(self) -> None:
        """Waits until there is news: bytes in the inbox, a full target, room to send or the end."""
        if self.is_closed:
            raise self.hung_up()
        self._waiter, self._moved_at = self._loop.create_future(), self._loop.time()
        self._timer = self._loop.call_later(self.stall_s, self._check_stall, self._moved_at)
        try:
            await self._waiter
        finally:
            self._timer.cancel()
            self._waiter = None

    def _check_stall(self, moved_at: float) -> None:
        if self._moved_at != moved_at:
            deadline = self._moved_at + self.stall_s
            self._timer = self._loop.call_at(deadline, self._check_stall, self._moved_at)
        elif self._waiter and not self._waiter.done():
            self._waiter.set_exception(NoAnswer(f"{self.origin} did not answer in time."))

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    # The event loop calls the rest.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        if not self.is_closed:
            self.is_closed = True
            self._on_closed(self)
            self._wake()

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._targets[0] if self._targets else self._scratch

    def buffer_updated(self, nbytes: int) -> None:
        if not self._targets:
            self._inbox += self._scratch[:nbytes]
            if len(self._inbox) >= INBOX_BYTES and not self._reading_paused:
                self._reading_paused = True
                self._transport.pause_reading()
            self._wake()
        elif nbytes < len(self._targets[0]):
            self._targets[0], self._moved_at = self._targets[0][nbytes:], self._loop.time()
        else:
            self._targets.popleft()
            self._wake()

    def pause_writing(self) -> None:
        self._writing_paused = True

    def resume_writing(self) -> None:
        self._writing_paused = False
        self._wake()
