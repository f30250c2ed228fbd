"""Turns a range of a version's plaintext into the frames that hold it, and those back again."""

from bisect import bisect_right
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterator
from contextlib import aclosing
from dataclasses import dataclass
from itertools import accumulate

from decastore._encryption.frames import ForgedFrame, PartCipher
from decastore_protocol.errors import CorruptData
from decastore_protocol.formats.encryption import (
    FRAME_BYTES,
    SALT_BYTES,
    STORED_FRAME_BYTES,
    TAG_BYTES,
)
from decastore_protocol.formats.records import Manifest
from decastore_protocol.phrases import quoted

OUTPUT_BYTES = 64 * FRAME_BYTES

ReadStored = Callable[[range], AsyncGenerator[memoryview, None]]


@dataclass(frozen=True)
class _Frame:
    part: int
    number: int
    offset: int
    """Where its plaintext begins in the version."""
    stored: range


class FrameMap:
    """Where the frames of an encrypted version lie. It needs no key."""

    def __init__(self, manifest: Manifest) -> None:
        self._plain = [0, *accumulate(manifest.part_sizes)]
        self._stored = [0, *accumulate(part.size_bytes for part in manifest.parts)]

    def holding(self, offset: int) -> _Frame:
        """The frame with this byte. For the offset just past the end, the last frame."""
        part = min(bisect_right(self._plain, offset), len(self._plain) - 1) - 1
        return self._frame(part, (offset - self._plain[part]) // FRAME_BYTES)

    def covering(self, selected: range) -> tuple[_Frame, _Frame]:
        """The first and the last to read. A range that reaches the end also checks that it is."""
        at_end = selected.stop == self._plain[-1]
        return self.holding(selected.start), self.holding(selected.stop - (0 if at_end else 1))

    def between(self, frame: _Frame, last: _Frame) -> Iterator[_Frame]:
        yield frame
        while frame != last:
            part_ends = len(frame.stored) < STORED_FRAME_BYTES
            part, number = (frame.part + 1, 0) if part_ends else (frame.part, frame.number + 1)
            yield (frame := self._frame(part, number))

    def plaintext_before(self, stored_offset: int) -> int:
        """How much plaintext is in the frames that end at or before this offset."""
        part = bisect_right(self._stored, stored_offset) - 1
        frames = (stored_offset - self._stored[part]) // STORED_FRAME_BYTES
        return self._plain[part] + frames * FRAME_BYTES

    def _frame(self, part: int, number: int) -> _Frame:
        start = self._stored[part] + number * STORED_FRAME_BYTES
        stored = range(start, min(start + STORED_FRAME_BYTES, self._stored[part + 1]))
        return _Frame(part, number, self._plain[part] + number * FRAME_BYTES, stored)


class Decryptor:
    def __init__(self, manifest: Manifest, frames: FrameMap, data_key: bytes) -> None:
        self._key = manifest.key
        self._salts = manifest.encryption.salts if manifest.encryption else b""
        self._frames = frames
        self._data_key = data_key
        self._cipher: tuple[int, PartCipher] | None = None

    async def views(self, selected: range, read: ReadStored) -> AsyncGenerator[memoryview, None]:
        """Yields authenticated plaintext. A view is valid only until the next is asked for."""
        first, last = self._frames.covering(selected)
        stored = range(first.stored.start, last.stored.stop)
        output = memoryview(bytearray(min(OUTPUT_BYTES, len(stored))))
        offset, filled = first.offset, 0
        async with aclosing(read(stored)) as views:
            cutter = _Cutter(views)
            for frame in self._frames.between(first, last):
                size_bytes = len(frame.stored)
                # What is ready goes out before a wait for the nodes.
                if filled + size_bytes - TAG_BYTES > len(output) or not cutter.has(size_bytes):
                    if view := _within(selected, offset, output[:filled]):
                        yield view
                    offset, filled = offset + filled, 0
                filled += self._decrypt(frame, await cutter.take(size_bytes), output[filled:])
            await anext(views, None)  # This lets the reader reuse its last buffer.
        if view := _within(selected, offset, output[:filled]):
            yield view

    def _decrypt(self, frame: _Frame, data: memoryview, target: memoryview) -> int:
        if self._cipher is None or self._cipher[0] != frame.part:
            salt = self._salts[frame.part * SALT_BYTES : (frame.part + 1) * SALT_BYTES]
            self._cipher = frame.part, PartCipher(self._data_key, salt)
        try:
            return self._cipher[1].decrypt(frame.number, data, target)
        except ForgedFrame:
            raise CorruptData(
                f"{quoted(self._key)} fails its authentication at byte {frame.offset}, though its "
                "checksums are right. Its shards or its manifest have been tampered with."
            ) from None


class _Cutter:
    """Cuts a run of views into pieces of given lengths. Only one that spans two is copied."""

    def __init__(self, views: AsyncIterator[memoryview]) -> None:
        self._views = views
        self._rest = memoryview(b"")

    def has(self, size_bytes: int) -> bool:
        return len(self._rest) >= size_bytes

    async def take(self, size_bytes: int) -> memoryview:
        """The piece is short if the views end first."""
        gathered = bytearray()
        while not self.has(size_bytes - len(gathered)):
            gathered += self._rest
            if (view := await anext(self._views, None)) is None:
                return memoryview(gathered)
            self._rest = view
        cut = size_bytes - len(gathered)
        piece, self._rest = self._rest[:cut], self._rest[cut:]
        return memoryview(gathered + piece) if gathered else piece


def _within(selected: range, offset: int, plaintext: memoryview) -> memoryview:
    return plaintext[max(0, selected.start - offset) : max(0, selected.stop - offset)]
