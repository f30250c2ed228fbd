"""The caller's own files: read and written off the event loop, and never left half-written."""

import os
import select
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from decastore_protocol import world
from decastore_protocol.limits import MIB
from decastore_protocol.tasks import in_own_thread

_PLAIN_READ_BYTES = 1 * MIB
_CACHED_BYTES = 64 * MIB


async def read_into(file: IO[bytes], target: memoryview) -> int:
    """Fill `target`, short only at the end of the file."""

    def read_some(rest: memoryview) -> int | None:
        if readinto := getattr(file, "readinto", None):
            size_bytes: int | None = readinto(rest)
            return size_bytes
        piece = file.read(min(len(rest), _PLAIN_READ_BYTES))
        rest[: len(piece)] = piece
        return len(piece)

    def work() -> int:
        filled = 0
        while filled < len(target) and (size_bytes := read_some(target[filled:])) != 0:
            if size_bytes is None:  # A non-blocking pipe with nothing in it yet has not ended.
                select.select([file], [], [])
            filled += size_bytes or 0
        return filled

    return await in_own_thread(work)


async def write_all(file: IO[bytes], data: memoryview) -> None:
    def work() -> None:
        rest = data
        while rest:
            size_bytes: int | None = file.write(rest)
            if size_bytes is None:
                select.select([], [file], [])
            rest = rest[size_bytes or 0 :]
        _write_behind(file)

    await in_own_thread(work)


def _write_behind(file: IO[bytes]) -> None:
    """Start a large file on its way to the disk, and free the pages that have arrived there."""
    with suppress(OSError, AttributeError):  # Not every target is a file, nor every system Linux.
        if (end := file.tell()) > _CACHED_BYTES:
            start = max(0, end - 4 * _CACHED_BYTES)
            os.posix_fadvise(file.fileno(), start, end - start, os.POSIX_FADV_DONTNEED)


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the name `path` only if the block succeeds."""
    if path.exists() and not path.is_file():  # A device or a pipe is written to, not replaced.
        with path.open("wb", buffering=0) as device:
            yield device
        return
    target = path.resolve()
    draft = target.with_name(f".decastore-{world.random_hex(8)}")
    try:
        with draft.open("xb", buffering=0) as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
        draft.replace(target)
    except OSError as error:
        if error.errno and error.filename in (None, str(draft)):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
    finally:
        if os.path.lexists(draft):
            draft.unlink()
