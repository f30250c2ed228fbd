"""A temporary file for the bytes of slow uploads, until each has sent a whole stripe.

All uploads share one file, so that none needs a descriptor of its own. It has no name, so nothing
is left if the gateway is killed. Each upload gets a slot, which is a range of that sparse file.

One thread does all the work, in order. So a write of an upload that was cancelled cannot land in
its slot after another upload has begun to use it.
"""

import asyncio
import os
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from typing import IO

import xxhash

from decastore_protocol.formats.encoding import Bytes
from decastore_protocol.limits import MAX_STRIPE_BYTES

SLOT_BYTES = 2 * MAX_STRIPE_BYTES


class Spool:
    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "spool")
        self._file: IO[bytes] | None = None
        self._taken: set[int] = set()

    def take_slot(self) -> "Slot":
        number = next(n for n in count() if n not in self._taken)
        self._taken.add(number)
        return Slot(self, number * SLOT_BYTES)

    def release(self, slot: "Slot") -> None:
        self._taken.remove(slot.offset // SLOT_BYTES)
        self._thread.submit(self._shorten, (max(self._taken, default=-1) + 1) * SLOT_BYTES)

    async def write(self, offset: int, data: Sequence[Bytes]) -> bytes:
        """Returns the checksum of what it has written. Raises OSError."""
        return await asyncio.wrap_future(self._thread.submit(self._write, offset, data))

    async def read(self, offset: int, size_bytes: int, checksum: bytes) -> bytes:
        return await asyncio.wrap_future(
            self._thread.submit(self._read, offset, size_bytes, checksum)
        )

    def _write(self, offset: int, pieces: Sequence[Bytes]) -> bytes:
        self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        checksum = xxhash.xxh3_64()
        for piece in pieces:
            if os.pwrite(self._file.fileno(), piece, offset) < len(piece):
                raise OSError("The disk for temporary files is full")
            checksum.update(piece)
            offset += len(piece)
        return checksum.digest()

    def _read(self, offset: int, size_bytes: int, checksum: bytes) -> bytes:
        data = os.pread(self._file.fileno(), size_bytes, offset) if self._file else b""
        if xxhash.xxh3_64_digest(data) != checksum:
            raise OSError("The temporary file is damaged")
        return data

    def _shorten(self, size_bytes: int) -> None:
        if self._file and os.fstat(self._file.fileno()).st_size > size_bytes:
            self._file.truncate(size_bytes)


class Slot:
    """The bytes that one upload has put aside."""

    def __init__(self, spool: Spool, offset: int) -> None:
        self._spool = spool
        self.offset = offset
        self.size_bytes = 0
        self._runs: list[tuple[int, int, bytes]] = []

    async def append(self, pieces: Sequence[Bytes]) -> None:
        """Adds all of the pieces or, if it fails or is cancelled, none."""
        offset, size_bytes = self.offset + self.size_bytes, sum(map(len, pieces))
        self._runs.append((offset, size_bytes, await self._spool.write(offset, pieces)))
        self.size_bytes += size_bytes

    async def read(self) -> list[bytes]:
        return [await self._spool.read(*run) for run in self._runs]
