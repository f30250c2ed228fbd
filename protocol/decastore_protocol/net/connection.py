"""One connection's bytes: sent with back-pressure, and received straight into the reader's buffers.

Bytes that arrive go into the *targets* that a reader has named, with no copy in between. While
there are none they wait in an inbox, and when that is full the socket is no longer read. So a
connection holds little memory however much its peer sends.
"""

import asyncio
import math
import os
from collections import deque
from collections.abc import AsyncGenerator, Callable, Sequence
from typing import cast

from decastore_protocol.errors import NoAnswer
from decastore_protocol.formats.encoding import Bytes
from decastore_protocol.limits import KIB
from decastore_protocol.net.file_range import FileRange

MAX_JOINED_BYTES = 64 * KIB
"""Up to this size, joining the pieces of a message costs less than sending each."""
_TINY_BYTES = 256
"""Pieces this small are joined as they arrive, since each has an overhead of about that size."""


class Connection(asyncio.BufferedProtocol):
    """Used by one task at a time. A wait raises NoAnswer if the peer has left, or stalls."""

    transport: asyncio.Transport

    def __init__(
        self,
        peer: str,
        scratch: memoryview,
        on_closed: Callable[["Connection"], None],
        full_bytes: int | None = None,
    ) -> None:
        """`scratch` is used only within a callback of the event loop, so all can share one.

        The inbox is full when it has `full_bytes`, by default as many as that.
        """
        self.peer = peer
        self.stall_s: float | None = None
        """For how long a wait may go on while nothing moves."""
        self.is_closed = self.was_reset = False
        self._scratch = scratch
        self._full_bytes = full_bytes or len(scratch)
        self._on_closed = on_closed
        self._loop = asyncio.get_running_loop()
        self._inbox: deque[bytes] = deque()
        self._inbox_bytes = 0
        self._targets: deque[memoryview] = deque()
        self._reading_paused = self._writing_paused = False
        self._waiter: asyncio.Future[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._check_at = math.inf
        self._moved_at = 0.0

    @property
    def is_clean(self) -> bool:
        """Whether it is open, with nothing left to send and nothing received that was not read."""
        return not (self.is_closed or self._inbox or self.transport.get_write_buffer_size())

    def abort(self) -> None:
        """A plain close would keep the socket until a hung peer had taken what is unsent."""
        if not self.is_closed:
            self.transport.abort()
            self.connection_lost(None)

    async def send(self, pieces: Sequence[Bytes], *, until_answered: bool = False) -> bool:
        """Returns False if it stopped early: the peer hung up or, if that is asked for, spoke."""
        if sum(map(len, pieces)) <= MAX_JOINED_BYTES:
            pieces = [b"".join(pieces)]
        for piece in pieces:
            if (until_answered and self._inbox) or self.is_closed or self.transport.is_closing():
                return False
            self.transport.write(piece)
            while self._writing_paused and not ((until_answered and self._inbox) or self.is_closed):
                await self._wait()
        return True

    async def send_file(self, part: FileRange) -> bool:
        """Returns False if the peer has hung up. Raises OSError if the file cannot be read."""
        if self.is_closed or self.transport.is_closing():
            return False
        if self.transport.get_write_buffer_size():
            await asyncio.sleep(0)  # uvloop sends short pieces at the end of its turn.
        if not self._may_bypass_transport():
            return await self.send([part.read()])
        # The event loop lets nobody else watch a transport's own descriptor.
        descriptor = os.dup(self.transport.get_extra_info("socket").fileno())
        try:
            sent_bytes = 0
            while sent_bytes < len(part) and not self.is_closed:
                try:
                    sent_bytes = part.send_to(descriptor, sent_bytes)
                except BlockingIOError:
                    await self._until_writable(descriptor)
        except ConnectionError:
            self.abort()
        finally:
            os.close(descriptor)
        return not self.is_closed

    async def peek(self) -> bytes:
        """Some of the next bytes, which are left to be received. Empty if the peer has hung up."""
        while not (self._inbox or self.is_closed):
            await self._wait()
        return self._inbox[0] if self._inbox else b""

    async def receive(self, limit_bytes: int) -> bytes:
        """The next bytes, or empty bytes if the peer has hung up."""
        return self._take(limit_bytes) if self._inbox or await self.peek() else b""

    async def receive_until(self, end: bytes, limit_bytes: int) -> bytes | None:
        """The bytes before the next `end`, which is dropped. None if it is not within the limit."""
        text, searched_bytes = bytearray(), 0
        while len(text) < limit_bytes:
            while not self._inbox:
                await self._wait()
            if not text and (size_bytes := self._inbox[0].find(end, 0, limit_bytes)) >= 0:
                return self._take(size_bytes + len(end))[:size_bytes]
            text += self._take(limit_bytes - len(text))
            if (size_bytes := text.find(end, searched_bytes)) >= 0:
                self.put_back(text[size_bytes + len(end) :])
                return bytes(text[:size_bytes])
            searched_bytes = max(0, len(text) - len(end))
        return None

    async def receive_into(self, targets: Sequence[memoryview]) -> AsyncGenerator[None, None]:
        """Fills the targets in order, and yields once for each that is full.

        Nothing is written to them after the generator is closed.
        """
        for target in targets:
            while target and self._inbox:
                arrived = self._take(len(target))
                target[: len(arrived)] = arrived
                target = target[len(arrived) :]
            if target:
                self._targets.append(target)
        try:
            for later_count in reversed(range(len(targets))):
                while len(self._targets) > later_count:
                    await self._wait()
                yield
        finally:
            self._targets.clear()

    def put_back(self, data: Bytes) -> None:
        """Makes bytes that were received the next to be received again."""
        if data:
            self._inbox.appendleft(bytes(data))
            self._inbox_bytes += len(data)

    def hung_up(self) -> NoAnswer:
        return NoAnswer(f"{self.peer} closed the connection.")

    def _may_bypass_transport(self) -> bool:
        """Whether bytes may go straight to the socket: there is no TLS, and none are queued."""
        transport = self.transport
        if self.is_closed or transport.is_closing():
            return False
        return not (transport.get_extra_info("sslcontext") or transport.get_write_buffer_size())

    async def _until_writable(self, descriptor: int) -> None:
        self._loop.add_writer(descriptor, self._wake)
        try:
            await self._wait()
        finally:
            self._loop.remove_writer(descriptor)

    def _take(self, limit_bytes: int) -> bytes:
        taken = self._inbox.popleft()
        if len(taken) > limit_bytes:
            self._inbox.appendleft(taken[limit_bytes:])
            taken = taken[:limit_bytes]
        self._inbox_bytes -= len(taken)
        if self._reading_paused and self._inbox_bytes < self._full_bytes and not self.is_closed:
            self._reading_paused = False
            self.transport.resume_reading()
        return taken

    async def _wait(self) -> None:
        """Waits until there is news: bytes in the inbox, a full target, room to send or the end."""
        if self.is_closed:
            raise self.hung_up()
        self._waiter = self._loop.create_future()
        if self.stall_s is not None:
            self._moved_at = self._loop.time()
            self._check_by(self._moved_at + self.stall_s)
        try:
            await self._waiter
        finally:
            self._waiter = None

    def _check_by(self, deadline: float) -> None:
        """The timer outlives a wait, and serves the next. Most waits then need not set one."""
        if deadline < self._check_at:
            if self._timer:
                self._timer.cancel()
            self._check_at, self._timer = deadline, self._loop.call_at(deadline, self._check_stall)

    def _check_stall(self) -> None:
        due_at, self._check_at, self._timer = self._check_at, math.inf, None
        if self._waiter is None or self._waiter.done() or self.stall_s is None:
            return
        if (deadline := self._moved_at + self.stall_s) > due_at:
            self._check_by(deadline)
        else:
            self._waiter.set_exception(NoAnswer(f"{self.peer} did not answer in time."))

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    # The event loop calls the rest.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        if not self.is_closed:
            self.is_closed, self.was_reset = True, exc is not None
            if self._timer:
                self._timer.cancel()
            self._on_closed(self)
            self._wake()

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._targets[0] if self._targets else self._scratch

    def buffer_updated(self, nbytes: int) -> None:
        if not self._targets:
            if self._inbox and len(self._inbox[-1]) < _TINY_BYTES:
                self._inbox[-1] += self._scratch[:nbytes]
            else:
                self._inbox.append(self._scratch[:nbytes].tobytes())
            self._inbox_bytes += nbytes
            if self._inbox_bytes >= self._full_bytes and not self._reading_paused:
                self._reading_paused = True
                self.transport.pause_reading()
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


class Copying(asyncio.Protocol):
    """Stands between TLS and a connection, at the price of one copy.

    If the peer closes right after its reply, as a proxy does, the event loops drop what their TLS
    layer has not yet passed on. A plain protocol is given all of it at once, unless it has paused.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._connection.connection_made(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._connection.connection_lost(exc)

    def pause_writing(self) -> None:
        self._connection.pause_writing()

    def resume_writing(self) -> None:
        self._connection.resume_writing()

    def data_received(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            target = self._connection.get_buffer(len(rest))
            size_bytes = min(len(target), len(rest))
            target[:size_bytes], rest = rest[:size_bytes], rest[size_bytes:]
            self._connection.buffer_updated(size_bytes)
