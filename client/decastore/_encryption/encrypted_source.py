"""Encrypts a source as a put reads it, straight into the stripe's buffer."""

from collections.abc import Callable

from decastore._data.sources import Source
from decastore._encryption.frames import PartCipher
from decastore._results import Progress
from decastore_protocol.formats.encryption import (
    FRAME_BYTES,
    STORED_FRAME_BYTES,
    TAG_BYTES,
    ciphertext_bytes,
    plaintext_bytes,
)

FRAMES_AT_ONCE = 64
"""They are encrypted on the event loop, which this many hold up for a few milliseconds."""


class EncryptedSource(Source):
    def __init__(self, plain: Source, cipher: PartCipher) -> None:
        super().__init__(b"")
        self._plain = plain
        self._cipher = cipher
        self._frames = 0
        self._ended = False
        self._carried = memoryview(b"")
        """The rest of a frame that did not fit into the last buffer."""
        self.expected_bytes = plain.expected_bytes

    def counting_plaintext(self, progress: Progress | None) -> Progress | None:
        if progress is None:
            return None
        return lambda done_bytes, total: progress(plaintext_bytes(done_bytes), total)

    async def shorter_than(self, size_bytes: int) -> bool:
        least_bytes = plaintext_bytes(size_bytes)
        return least_bytes > 0 and await self._plain.shorter_than(least_bytes)

    async def admit(self, size_bytes: int) -> tuple[int, Callable[[], None]]:
        carried_bytes = len(self._carried)
        if self._ended:
            return min(size_bytes, carried_bytes), lambda: None
        wanted_bytes = _frames_for(max(0, size_bytes - carried_bytes)) * FRAME_BYTES
        ready_bytes, release = await self._plain.admit(wanted_bytes)
        return min(size_bytes, carried_bytes + ciphertext_bytes(ready_bytes)), release

    async def fill(self, target: memoryview) -> int:
        filled = self._take_carried(target)
        frames = 0 if self._ended else min(FRAMES_AT_ONCE, _frames_for(len(target) - filled))
        scratch = memoryview(bytearray(frames * FRAME_BYTES))
        while filled < len(target) and not self._ended:
            wanted = scratch[: _frames_for(len(target) - filled) * FRAME_BYTES]
            size_bytes = await self._plain.fill(wanted)
            self._ended = size_bytes < len(wanted)
            # The last frame is the first that is short, so it may be empty.
            for start in range(0, size_bytes + 1 if self._ended else size_bytes, FRAME_BYTES):
                plaintext = wanted[start : min(size_bytes, start + FRAME_BYTES)]
                filled += self._encrypt(plaintext, target[filled:])
        return filled

    def _encrypt(self, plaintext: memoryview, target: memoryview) -> int:
        number, self._frames = self._frames, self._frames + 1
        if len(target) >= STORED_FRAME_BYTES:
            return self._cipher.encrypt(number, plaintext, target)
        frame = memoryview(bytearray(len(plaintext) + TAG_BYTES))
        self._cipher.encrypt(number, plaintext, frame)
        self._carried = frame
        return self._take_carried(target)

    def _take_carried(self, target: memoryview) -> int:
        piece, self._carried = self._carried[: len(target)], self._carried[len(target) :]
        target[: len(piece)] = piece
        return len(piece)


def _frames_for(stored_bytes: int) -> int:
    return -(-stored_bytes // STORED_FRAME_BYTES)
