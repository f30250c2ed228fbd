"""Reads small files whole, with the same watch for changes as any other put has."""

import os
import stat
from typing import IO

from decastore._data.file_changes import WatchedFile
from decastore_protocol.limits import KIB, PACK_BELOW_BYTES

_FURTHER_READ_BYTES = 16 * KIB


def open_regular(path: str) -> tuple[IO[bytes], os.stat_result]:
    """Opens a file that a walk found. A pipe that has taken its place is refused, not waited on."""
    file = open(path, "rb", buffering=0, opener=_without_waiting)  # noqa: SIM115
    status = os.fstat(file.fileno())
    if not stat.S_ISREG(status.st_mode):
        file.close()
        raise OSError(f"{path} is no longer a regular file, and was not stored. Put it again.")
    return file, status


def read_small_file(path: str) -> tuple[bytes, os.stat_result] | None:
    """Returns the file's bytes and status, or None if it is no longer small. It blocks.

    Raises OSError if the file changes while it is read.
    """
    file, status = open_regular(path)
    with file:
        data = _WholeFile(file, status).read() if status.st_size < PACK_BELOW_BYTES else None
    return None if data is None else (data, status)


def _without_waiting(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_NONBLOCK)


class _WholeFile(WatchedFile):
    def read(self) -> bytes | None:
        # The size is only a hint, since the files of /proc have more bytes than they report.
        data = self._file.read(self._before.st_size)
        while piece := self._file.read(_FURTHER_READ_BYTES):
            data += piece
            if len(data) >= PACK_BELOW_BYTES:
                return None
        self._take_note(memoryview(data))
        if self._can_reread and self._was_rewritten():
            raise self._changed()
        return data
