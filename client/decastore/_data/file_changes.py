"""Reads a regular file for a put, and fails if the file changes before its end is reached.

After every read, the file's size and modification time are compared with those at the start. They
are taken from the open descriptor, so a rename, or a new file under the same name, is no change.

A writer can set the modification time back, but not the inode's change time. That one also moves
for a harmless chmod or rename, so when it alone has moved, the file is read a second time and
compared by checksum.

A write through a memory mapping moves neither time while its page is still waiting to be written
back. So a file that was written shortly before the put is always read a second time.
"""

import io
import os
import stat
from contextlib import suppress
from typing import IO, Self

import xxhash

from decastore._data.files import read_into
from decastore_protocol.limits import MIB
from decastore_protocol.runtime import wall_clock
from decastore_protocol.runtime.tasks import in_own_thread

WRITEBACK_S = 60.0
"""Linux writes a changed page back to its disk within about half of this."""

_REREAD_BYTES = 1 * MIB


class WatchedFile:
    def __init__(self, file: IO[bytes], before: os.stat_result) -> None:
        self._file = file
        self._descriptor = file.fileno()
        self._before = before
        # A wrapper such as gzip's gives other bytes than its descriptor has, and so does /proc,
        # whose files have no blocks. Neither can be compared with a second reading.
        is_plain = isinstance(getattr(file, "raw", file), io.FileIO)
        self._can_reread = is_plain and before.st_blocks > 0
        self._start = file.tell() if is_plain else 0
        self._recently_written = wall_clock.now() - before.st_ctime < WRITEBACK_S
        self._read_bytes = 0
        self._checksum = xxhash.xxh3_128()
        self.expected_bytes = max(0, before.st_size - self._start) if is_plain else None
        """For showing progress only."""

    @classmethod
    def of(cls, file: IO[bytes]) -> Self | None:
        """Returns a watcher for `file`, or None if it is not backed by a regular file."""
        with suppress(OSError, AttributeError):
            if stat.S_ISREG(os.fstat(file.fileno()).st_mode):
                if getattr(file, "writable", bool)():
                    file.flush()  # Or the caller's earlier writes would look like a change.
                return cls(file, os.fstat(file.fileno()))
        return None

    async def read_into(self, target: memoryview) -> int:
        """Fill `target`, short only at the end of the file. Raises OSError if it has changed."""
        size_bytes = await read_into(self._file, target, self._take_note)
        if size_bytes == 0 and self._can_reread and await in_own_thread(self._was_rewritten):
            raise self._changed()
        return size_bytes

    def _take_note(self, piece: memoryview) -> None:
        self._checksum.update(piece)
        self._read_bytes += len(piece)
        if not getattr(self._file, "closed", False):  # A wrapper may close itself at its end.
            now, before = os.fstat(self._descriptor), self._before
            if (now.st_size, now.st_mtime_ns) != (before.st_size, before.st_mtime_ns):
                raise self._changed()

    def _was_rewritten(self) -> bool:
        untouched = os.fstat(self._descriptor).st_ctime_ns == self._before.st_ctime_ns
        if untouched and not self._recently_written:
            return False
        again, end = xxhash.xxh3_128(), self._start + self._read_bytes
        for offset in range(self._start, end, _REREAD_BYTES):
            again.update(os.pread(self._descriptor, min(_REREAD_BYTES, end - offset), offset))
        return again.digest() != self._checksum.digest()

    def _changed(self) -> OSError:
        name = getattr(self._file, "name", None)
        named = f" {os.fsdecode(name)}" if name and isinstance(name, str | os.PathLike) else ""
        return OSError(
            f"The file{named} changed while it was read. Nothing was stored, and any earlier "
            "version is kept. Put it again when nothing is writing to it, or put a copy."
        )
