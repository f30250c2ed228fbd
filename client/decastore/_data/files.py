"""The caller's own files: read and written off the event loop, and never left half-written."""

import errno
import os
import selectors
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO

from decastore_protocol.limits import MIB
from decastore_protocol.runtime import ids
from decastore_protocol.runtime.tasks import in_own_thread

_PLAIN_READ_BYTES = 1 * MIB
_CACHED_BYTES = 64 * MIB
_ACCESS_LIST = "system.posix_acl_access"


async def read_into(
    file: IO[bytes], target: memoryview, inspect: Callable[[memoryview], None] | None = None
) -> int:
    """Fill `target`, short only at the end of the file. `inspect` runs off the event loop too."""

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
                _wait_until_ready(file, selectors.EVENT_READ)
            filled += size_bytes or 0
        if inspect:
            inspect(target[:filled])
        return filled

    return await in_own_thread(work)


async def write_all(file: IO[bytes], data: memoryview) -> None:
    def work() -> None:
        rest = data
        while rest:
            size_bytes: int | None = file.write(rest)
            if size_bytes is None:
                _wait_until_ready(file, selectors.EVENT_WRITE)
            rest = rest[size_bytes or 0 :]
        _write_behind(file)

    await in_own_thread(work)


def _wait_until_ready(file: IO[bytes], event: int) -> None:
    with selectors.DefaultSelector() as selector:  # Plain select fails on descriptors over 1023.
        selector.register(file, event)
        selector.select()


def _write_behind(file: IO[bytes]) -> None:
    """Has the kernel write a large file out and drop its pages, so it does not fill the cache."""
    with suppress(OSError, AttributeError):  # Not every target is a file, nor every system Linux.
        if (end := file.tell()) > _CACHED_BYTES:
            start = max(0, end - 4 * _CACHED_BYTES)
            os.posix_fadvise(file.fileno(), start, end - start, os.POSIX_FADV_DONTNEED)


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Opens a temporary file, which is renamed to `path` only if the block succeeds."""
    if path.exists() and not path.is_file():  # A device or a pipe is written to, not replaced.
        with path.open("wb", buffering=0) as device:
            yield device
        return
    target = path.resolve()
    old = target.stat() if target.exists() else None
    with drafting(os.fspath(target), old, shown_as=os.fspath(path)) as file:
        yield file


@contextmanager
def drafting(
    target: str, old: os.stat_result | None, *, private: bool = False, shown_as: str | None = None
) -> Iterator[IO[bytes]]:
    """As `replacing`, for a `target` that is known to be absent, or the regular file `old`.

    A `private` file keeps only the old one's owner and group, and the caller gives it a mode.
    """
    draft = os.path.join(os.path.dirname(target), f".decastore-{ids.random_hex(8)}")
    # Whoever opened the draft while its mode was wider could go on reading it afterwards.
    opener = partial(os.open, mode=0o600 if old or private else 0o666)
    try:
        with open(draft, "xb", buffering=0, opener=opener) as file:
            if old:
                _copy_access(target, old, file.fileno(), private)
            yield file
        os.replace(draft, target)
    except BaseException as error:
        if os.path.lexists(draft):
            os.unlink(draft)
        if isinstance(error, OSError) and error.errno and error.filename in (None, draft):
            raise OSError(error.errno, error.strerror, shown_as or target) from None
        raise


@contextmanager
def where_supported() -> Iterator[None]:
    """Ignores the refusal of a file system, such as FAT, to set a mode or a time."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS):
            raise


def _copy_access(target: str, old: os.stat_result, draft: int, private: bool) -> None:
    """Gives the draft the owner, group and permissions of `target`, as far as this process may."""
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with suppress(OSError, AttributeError):
            os.fchown(draft, owner, group)
    new, mode = os.fstat(draft), stat.S_IMODE(old.st_mode)
    if new.st_uid != old.st_uid:
        mode &= ~stat.S_ISUID
    with suppress(OSError, AttributeError):  # The folder's default list may allow more.
        os.removexattr(draft, _ACCESS_LIST)
    if private:
        return
    if new.st_gid == old.st_gid:
        with suppress(OSError, AttributeError):
            os.setxattr(draft, _ACCESS_LIST, os.getxattr(target, _ACCESS_LIST))
    else:  # The members of another group get only what everyone had.
        # Clear setgid and the group's bits, then copy the others' bits there: 0o664 -> 0o644.
        mode = mode & ~(stat.S_ISGID | stat.S_IRWXG) | (mode & stat.S_IRWXO) << 3
    os.fchmod(draft, mode)
