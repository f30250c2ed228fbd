"""What an error from the disk says about a file, and when the call is worth repeating."""

import errno
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

READ_ATTEMPTS = 3

ABSENT = (FileNotFoundError, NotADirectoryError)
"""The errors that prove that there is no such file."""

_FULL = {errno.ENOSPC, errno.EDQUOT}
_SHORTAGES = {errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOBUFS, errno.EAGAIN, errno.EINTR}
_UNREADABLE = {
    errno.EIO,
    errno.EACCES,
    errno.EPERM,
    errno.EBADMSG,  # The file system's own checksum failed.
    getattr(errno, "EUCLEAN", errno.EIO),  # The file system's structures are damaged.
    errno.EISDIR,  # This and the rest: something other than a regular file has the name.
    errno.ESPIPE,
    errno.ENXIO,
    errno.ELOOP,
}


def is_full(error: OSError) -> bool:
    return error.errno in _FULL


def is_shortage(error: OSError) -> bool:
    """Whether the process ran out of descriptors or memory, which says nothing about the disk."""
    return error.errno in _SHORTAGES


def is_unreadable(error: OSError) -> bool:
    """Whether the fault lies with the file or its folder. The file may still hold good data."""
    return error.errno in _UNREADABLE


def retrying(read: Callable[[], T]) -> T:
    """Repeat a read that fails with EIO, since a loose cable or a weak sector may fail once."""
    for _ in range(READ_ATTEMPTS - 1):
        try:
            return read()
        except OSError as error:
            if error.errno != errno.EIO:
                raise
    return read()
