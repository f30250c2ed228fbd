"""The system calls that a node makes on its data folder, one method each.

The order in which they are made is what keeps data safe, and that is decided elsewhere. This
layer is thin so that a simulated disk, which forgets what was not synced, can stand in for it.
"""

import fcntl
import os
import shutil
import sqlite3
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from decastore_protocol.formats.encoding import Bytes
from decastore_protocol.net.file_range import FileRange, OpenFile

_MAX_IOVECS = 512
_DATABASE_SETUP = """
PRAGMA synchronous = EXTRA;
PRAGMA fullfsync = ON;
PRAGMA secure_delete = ON;
PRAGMA cell_size_check = ON;
"""


class File:
    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._for_sending: OpenFile | None = None

    def size(self) -> int:
        return os.fstat(self._descriptor).st_size

    def read(self, offset: int, size_bytes: int) -> bytes:
        """Returns fewer than `size_bytes` only at the end of the file."""
        return os.pread(self._descriptor, size_bytes, offset)

    def load(self, offset: int, size_bytes: int) -> FileRange | None:
        """Brings a range into the page cache without copying it, to be sent from there.

        The result outlives this object. None if that fails for any reason, which `read` can name.
        """
        if sys.platform != "linux":
            return None
        try:
            self._for_sending = self._for_sending or OpenFile(self._descriptor)
            part, loaded_bytes = FileRange(self._for_sending, offset, size_bytes), 0
            with open(os.devnull, "wb", buffering=0) as nowhere:
                while loaded_bytes < size_bytes:
                    loaded_bytes = part.send_to(nowhere.fileno(), loaded_bytes)
        except OSError:
            return None
        return part

    def write(self, pieces: Sequence[Bytes]) -> None:
        """Writes all the pieces without joining them, and resumes after a partial write."""

        # A stack with the next piece on top. The slice below takes the top ones, in file order.
        pending = [memoryview(piece) for piece in reversed(pieces) if len(piece)]
        while pending:
            written = os.writev(self._descriptor, pending[: -_MAX_IOVECS - 1 : -1])
            while pending and written >= len(pending[-1]):
                written -= len(pending.pop())
            if written:
                pending[-1] = pending[-1][written:]

    def drop_from_cache(self) -> None:
        """Evicts the file from the page cache, so that the next read comes from the disk."""
        if hasattr(os, "posix_fadvise"):
            os.posix_fadvise(self._descriptor, 0, 0, os.POSIX_FADV_DONTNEED)

    def sync(self) -> None:
        if full_sync := getattr(fcntl, "F_FULLFSYNC", 0):  # On macOS fsync stops at the cache.
            fcntl.fcntl(self._descriptor, full_sync)
        else:
            os.fsync(self._descriptor)


class Disk:
    """One data folder. Paths are relative to it, and never come from a user."""

    def __init__(self, root: Path) -> None:
        self.root = root

    @contextmanager
    def open(self, path: str, *, create: bool = False) -> Iterator[File]:
        flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC if create else os.O_RDONLY
        # Without O_NONBLOCK, a FIFO in the file's place would block this thread for ever.
        descriptor = os.open(self._full(path), flags | os.O_NONBLOCK, 0o600)
        try:
            yield File(descriptor)
        finally:
            os.close(descriptor)

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        """Keep other processes out of the folder. Raises BlockingIOError if one is in it."""
        descriptor = os.open(self.root, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            yield
        finally:
            os.close(descriptor)

    @contextmanager
    def database(self, path: str, *, create: bool) -> Iterator[sqlite3.Connection]:
        """One transaction on an SQLite file. What the block changes is on the disk when it ends."""
        flags = os.O_NONBLOCK | (os.O_RDWR | os.O_CREAT if create else os.O_RDONLY)
        os.close(os.open(self._full(path), flags, 0o600))  # SQLite would not say why it cannot.
        with closing(sqlite3.connect(self._full(path), timeout=0)) as connection, connection:
            connection.executescript(_DATABASE_SETUP)
            if not os.path.getsize(self._full(path)):
                connection.execute("PRAGMA auto_vacuum = FULL")  # So that it shrinks again.
            yield connection

    def names(self, folder: str) -> list[str]:
        """The sorted names in a folder; empty if it does not exist."""
        try:
            return sorted(os.listdir(self._full(folder)))
        except FileNotFoundError:
            return []

    def make_folder(self, folder: str) -> None:
        Path(self._full(folder)).mkdir(mode=0o700, parents=not folder, exist_ok=True)

    def sync_folder(self, folder: str) -> None:
        with self.open(folder) as file:
            file.sync()

    def rename(self, source: str, target: str) -> None:
        os.replace(self._full(source), self._full(target))

    def link(self, source: str, target: str) -> None:
        os.link(self._full(source), self._full(target))

    def remove(self, path: str) -> None:
        """Does nothing if there is no such file."""
        Path(self._full(path)).unlink(missing_ok=True)

    def remove_folder(self, folder: str) -> None:
        """Raises OSError unless it is empty."""
        os.rmdir(self._full(folder))

    def space(self) -> tuple[int, int]:
        """Free and total bytes."""
        usage = shutil.disk_usage(self.root)
        return usage.free, usage.total

    def _full(self, path: str) -> str:
        return f"{self.root}/{path}"
