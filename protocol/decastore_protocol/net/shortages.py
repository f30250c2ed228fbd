"""What this machine can run out of when it opens a connection. None of it is a server's fault."""

import errno
import os
import sys
from contextlib import suppress
from contextvars import ContextVar

MAX_OPEN_FILES = 65_536
"""More than any decastore program has use for."""

_REMEDIES = {
    errno.EMFILE: "Raise the limit with ulimit -n, or do less at once.",
    errno.ENFILE: "Raise the system's limit, fs.file-max, or stop other programs.",
    errno.ENOBUFS: "Free some memory on this machine.",
    errno.ENOMEM: "Free some memory on this machine.",
    errno.EADDRNOTAVAIL: "Check this machine's addresses and its range of local ports.",
}

outlasts_shortages = ContextVar("outlasts_shortages", default=False)
"""Whether requests wait out a shortage however long it lasts.

It is set for a service's background work, which has no caller to report an error to.
"""


class LocalShortage(OSError):
    """This machine lacks the resources to open a connection, and waiting has not helped.

    It is deliberately not a DecastoreError, since callers would blame the server for one of those.
    """

    def __init__(self, number: int) -> None:
        super().__init__(
            number,
            f"This machine cannot open another connection ({os.strerror(number)}). "
            f"No node is at fault. {_REMEDIES[number]}",
        )


def is_shortage(error: OSError) -> bool:
    return error.errno in _REMEDIES


def open_file_limit() -> int:
    """How many files and sockets this process may have open."""
    if sys.platform == "win32":
        return MAX_OPEN_FILES
    import resource

    soft, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return MAX_OPEN_FILES if soft == resource.RLIM_INFINITY else min(soft, MAX_OPEN_FILES)


def raise_open_file_limit() -> None:
    """Raises the soft limit on open files.

    Only decastore's own programs call this, since a library should not change the limits of the
    program that imports it.
    """
    if sys.platform == "win32" or open_file_limit() == MAX_OPEN_FILES:
        return
    import resource

    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = MAX_OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, MAX_OPEN_FILES)
    with suppress(OSError, ValueError):  # Some systems allow less than their hard limit says.
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
