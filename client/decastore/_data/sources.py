"""Gives bytes, files and async iterables one interface, from which a put fills its buffers."""

import io
from collections.abc import AsyncIterable, Awaitable, Callable
from typing import IO

from decastore._data.file_changes import WatchedFile
from decastore._data.files import read_into
from decastore_protocol.errors import InvalidRequest
from decastore_protocol.formats.encoding import Bytes

Data = Bytes | IO[bytes] | AsyncIterable[Bytes]


class Source:
    def __init__(self, data: Data, size_bytes: int | None = None) -> None:
        """`size_bytes` is the length of an iterable, if known. It spares a full stripe's buffer."""
        self._size_bytes = size_bytes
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

    def at_most(self, size_bytes: int) -> int:
        """Returns `size_bytes`, or the number of bytes left if that is known and smaller."""
        if self._more is None:
            return min(size_bytes, len(self._held))
        # One byte more, so that an iterable that is longer than promised is not cut off unseen.
        return size_bytes if self._size_bytes is None else min(size_bytes, self._size_bytes + 1)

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
