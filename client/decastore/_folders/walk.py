"""Lists a local folder in the order of its keys, so that it can be merged with a listing."""

import errno
import os
import stat
from collections.abc import AsyncGenerator, Iterator
from dataclasses import dataclass
from itertools import islice

from decastore._folders.exclusions import Exclusions
from decastore_protocol.runtime.tasks import in_own_thread

ENTRIES_PER_BATCH = 512

_LEADS_NOWHERE = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)


@dataclass(frozen=True)
class LocalFile:
    """A regular file, or a link to one."""

    name: str
    """The path below the root."""
    path: str
    status: os.stat_result
    is_link: bool


@dataclass(frozen=True)
class LeftOut:
    """What cannot be an object, with the reason, or cannot be examined, with the error."""

    name: str
    """The path below the root. A folder's ends with a slash, and the root's own is empty."""
    path: str
    why: str | OSError


Entry = LocalFile | LeftOut

EMPTY_FOLDER = "it is an empty folder"


async def walk(root: str, exclusions: Exclusions) -> AsyncGenerator[Entry, None]:
    """Yields all that is not excluded, sorted by name. It follows no link to a folder."""
    entries = _entries(root, exclusions)
    while batch := await in_own_thread(lambda: list(islice(entries, ENTRIES_PER_BATCH))):
        for entry in batch:
            yield entry


def _entries(root: str, exclusions: Exclusions) -> Iterator[Entry]:
    pending = [("", root)]  # The names and paths still to visit, with the next one last.
    while pending:
        name, path = pending.pop()
        if name and exclusions.match(name):
            continue
        if name and not name.endswith("/"):
            yield _examine(name, path)
            continue
        try:
            with os.scandir(path) as scan:
                children = [(name + _name_of(each), each.path) for each in scan]
        except OSError as error:
            yield LeftOut(name, path, error)
            continue
        if name and not children:
            yield LeftOut(name, path, EMPTY_FOLDER)
        pending += sorted(children, reverse=True)


def _name_of(child: os.DirEntry[str]) -> str:
    """With its slash, the folder `a` sorts after the file `a.txt`, as their keys do."""
    return child.name + "/" if child.is_dir(follow_symlinks=False) else child.name


def _examine(name: str, path: str) -> Entry:
    is_link = False
    try:
        status = os.lstat(path)
        if is_link := stat.S_ISLNK(status.st_mode):
            status = os.stat(path)
    except OSError as error:
        broken = is_link and error.errno in _LEADS_NOWHERE
        return LeftOut(name, path, "it is a broken link" if broken else error)
    if stat.S_ISREG(status.st_mode):
        return LocalFile(name, path, status, is_link)
    if stat.S_ISDIR(status.st_mode):
        return LeftOut(name, path, "it is a link to a folder")
    return LeftOut(name, path, "it is not a regular file, nor a link to one")
