"""Standard input, output and error, when they are closed or nobody reads them."""

import errno
import os
import sys

_NAMES = ("stdin", "stdout", "stderr")
_closed_at_start: set[str] = set()


def replace_closed() -> None:
    """Opens the null device in place of each standard stream that was closed at the start.

    Otherwise the next file or socket would get its number, and receive what is printed.
    """
    for descriptor, name in enumerate(_NAMES):
        try:
            os.fstat(descriptor)
        except OSError:
            # The lower numbers are all open by now, so this one is the lowest that is free.
            os.set_inheritable(os.open(os.devnull, os.O_RDWR), True)
            mode = "r" if name == "stdin" else "w"
            setattr(sys, name, os.fdopen(descriptor, mode, encoding="utf-8", closefd=False))
            _closed_at_start.add(name)


def require_open(name: str) -> None:
    """Raises if the stream was closed at the start.

    Commands call this before they pass an object through it. The null device that stands in for the
    stream would give a put no bytes, and discard those of a get.
    """
    if name in _closed_at_start:
        raise OSError(errno.EBADF, f"Cannot use -, since {name} is closed. Give a FILE")


def flush_or_discard() -> None:
    """Drops output that cannot be written, or Python would try again and change the exit code."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
