"""Gives bytes, files and async iterables one interface, from which a put fills its buffers."""

import io
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import IO, Protocol, runtime_checkable

from decastore._data.file_changes import WatchedFile
from decastore._data.files import read_into
from decastore_protocol.errors import InvalidRequest
from decastore_protocol.formats.encoding import Bytes

Data = Bytes | IO[bytes] | AsyncIterable[Bytes]


@runtime_checkable
class Rationed(Protocol):
    """An iterable whose owner decides when a put may take a buffer for its bytes."""

    async def admit(self, size_bytes: int) -> tuple[int, Callable[[], None]]:
        """Waits until this many bytes can be read at once, or all that are left.

        Returns their number, and a function to call when they have been stored.
        """


class Source:
    def __init__(self, data: Data, size_bytes: int | None = None) -> None:
        """`size_bytes` is the length of an iterable, if known. It spares a full stripe's buffer."""
        self._size_bytes = size_bytes
        self._rationed = data if isinstance(data, Rationed) else None
        self._held = memoryview(b"")
        """Bytes that were taken from the caller and not yet passed on."""
        self._more: Callable[[memoryview], Awaitable[int]] | None = None
        """Reads more of the caller's data. It is None once the end has been reached."""
        self.expected_bytes: int | None = None
        if isinstance(data, Bytes):
            self._held = memoryview(data).cast("B")
            self.expected_bytes = len(self._held)
        elif isinstance(data, AsyncIterable):
            self._pieces = aiter(data)
            self._more = self._next_piece
        elif hasattr(data, "read") and not isinstance(data, io.TextIOBase):
            if watched := WatchedFile.of(data):
                self._more, self.expected_bytes = watched.read_into, watched.expected_bytes
            else:
                self._more = lambda target: read_into(data, target)
        else:
            raise InvalidRequest(
                f"Cannot put a {type(data).__name__}. Give bytes, a file opened with 'rb' or an "
                "async iterable of bytes; for a path, call put_file."
            )

    async def shorter_than(self, size_bytes: int) -> bool:
        """Whether the data has fewer bytes than this.

        It reads ahead, so call it before any `fill`.
        """
        if self._more is not None and len(self._held) < size_bytes:
            head = memoryview(bytearray(size_bytes))
            head = head[: await self.fill(head)]
            self._held = memoryview(b"".join([head, self._held]))
        return len(self._held) < size_bytes

    @asynccontextmanager
    async def if_shorter_than(self, size_bytes: int) -> AsyncIterator[bytes | None]:
        """Gives all of the data, if it is announced to be under this size and then proves to be.

        Otherwise it gives None, and the data is still there for `fill`.
        """
        announced_bytes = self.expected_bytes if self._size_bytes is None else self._size_bytes
        if announced_bytes is None or announced_bytes >= size_bytes:
            yield None
            return
        _, release = await self.admit(announced_bytes + 1)
        try:
            yield bytes(self._held) if await self.shorter_than(announced_bytes + 1) else None
        finally:
            release()

    async def admit(self, size_bytes: int) -> tuple[int, Callable[[], None]]:
        """Returns the room to make for the next `size_bytes`, and what to call when done with it.

        The room is less if fewer bytes are known to be left.
        """
        held_bytes = len(self._held)
        if self._more is None:
            return min(size_bytes, held_bytes), lambda: None
        if self._rationed:
            ready_bytes, release = await self._rationed.admit(max(0, size_bytes - held_bytes))
            return min(size_bytes, held_bytes + ready_bytes), release
        # One byte more, so that an iterable that is longer than promised is not cut off unseen.
        expected = size_bytes if self._size_bytes is None else self._size_bytes + 1
        return min(size_bytes, expected), lambda: None

    async def fill(self, target: memoryview) -> int:
        """Returns how many bytes were written, which is short only at the end of the data."""
        filled = 0
        while filled < len(target):
            if self._held:
                piece = self._held[: len(target) - filled]
                self._held = self._held[len(piece) :]
                target[filled : filled + len(piece)] = piece
                filled += len(piece)
            elif self._more is None:
                break
            else:
                size_bytes = await self._more(target[filled:])
                filled += size_bytes
                if not size_bytes and not self._held:
                    self._more = None
        return filled

    async def _next_piece(self, target: memoryview) -> int:
        """Puts the iterable's next piece in `_held` for `fill` to copy, and so always returns 0."""
        async for piece in self._pieces:
            if piece:
                self._held = memoryview(piece).cast("B")
                break
        return 0
