"""The folder that a get writes into. A key is any text, so it is not trusted as a path.

Nothing is written or deleted through a symbolic link below the root. All of these calls block.
"""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from decastore._data.files import where_supported
from decastore_protocol.errors import DecastoreError, InvalidRequest
from decastore_protocol.phrases import quoted

Identity = tuple[int, int, int]


class InTheWay(DecastoreError):
    """A file is where a key needs a folder, or a folder where it needs a file."""


def unplaceable(key: str, why: str, kind: type[DecastoreError] = DecastoreError) -> DecastoreError:
    return kind(
        f"{quoted(key)} was not fetched, since {why}. Give it a name: decastore get KEY FILE"
    )


def is_plain_path(name: str) -> bool:
    return "\0" not in name and not {"", ".", ".."}.intersection(name.split("/"))


def identity_of(status: os.stat_result) -> Identity:
    """What differs once a file has been written to or replaced."""
    return status.st_ino, status.st_size, status.st_mtime_ns


class Target:
    """Remembers the folders that it has checked, so make a new one for each batch of files."""

    def __init__(self, root: str, *, dry_run: bool = False) -> None:
        self._root = root
        self._dry_run = dry_run
        self._checked: set[str] = set()

    def prepare(self, name: str, key: str) -> os.stat_result | None:
        """Makes the folders for `name`, a plain path. Returns the status of any old file."""
        folder = name.rpartition("/")[0]
        if folder not in self._checked:
            self._make_folders(folder, key)
            self._checked.add(folder)
        path = os.path.join(self._root, name)
        old = _status_unless_link(path, key)
        if old and stat.S_ISDIR(old.st_mode):
            raise unplaceable(key, f"{path} is a folder", InTheWay)
        if old and not stat.S_ISREG(old.st_mode):
            raise unplaceable(key, f"{path} is not a regular file")
        return old

    def set_mode(self, name: str, mode: int) -> bool:
        """Returns whether the file has the mode now. Some file systems keep none."""
        with self._folders_above(name) as folders:
            last = name.rpartition("/")[2]
            # Python raises one of these two for a link, whose own mode cannot be set.
            with where_supported(), suppress(NotImplementedError, ValueError):
                os.chmod(last, mode, dir_fd=folders[-1], follow_symlinks=False)
            return stat.S_IMODE(os.lstat(last, dir_fd=folders[-1]).st_mode) == mode

    def delete(self, name: str, identity: Identity) -> bool:
        """Deletes a file and the folders left empty. A changed file stays, and gives False."""
        *parents, last = name.split("/")
        with self._folders_above(name) as folders:
            if identity_of(os.lstat(last, dir_fd=folders[-1])) != identity:
                return False
            os.unlink(last, dir_fd=folders[-1])
            with suppress(OSError):  # At the first folder that is not empty.
                for parent, above in reversed(list(zip(parents, folders, strict=False))):
                    os.rmdir(parent, dir_fd=above)
        return True

    def remove_if_only_folders(self, name: str) -> None:
        """Makes way for a file, if what has its name is a folder with no file anywhere in it."""
        last = name.rpartition("/")[2]
        with suppress(OSError), self._folders_above(name) as folders:
            for _, inner, _, descriptor in os.fwalk(last, topdown=False, dir_fd=folders[-1]):
                for each in inner:
                    os.rmdir(each, dir_fd=descriptor)
            os.rmdir(last, dir_fd=folders[-1])

    def _make_folders(self, folder: str, key: str) -> None:
        path = self._root
        if not self._dry_run and not self._checked:
            os.makedirs(path, exist_ok=True)
        for part in folder.split("/") if folder else ():
            path = os.path.join(path, part)
            if not self._dry_run and not os.path.lexists(path):
                with suppress(FileExistsError):  # Another job has just made it.
                    os.mkdir(path)
            status = _status_unless_link(path, key)
            if status and not stat.S_ISDIR(status.st_mode):
                raise unplaceable(key, f"{path} is not a folder", InTheWay)

    @contextmanager
    def _folders_above(self, name: str) -> Iterator[list[int]]:
        """Opens the root and each folder down to `name`, so that no link can be swapped in."""
        with ExitStack() as opened:
            try:
                folders = [os.open(self._root, os.O_RDONLY | os.O_DIRECTORY)]
                opened.callback(os.close, folders[0])
                for part in name.split("/")[:-1]:
                    flags = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
                    folders.append(os.open(part, flags, dir_fd=folders[-1]))
                    opened.callback(os.close, folders[-1])
                yield folders
            except OSError as error:
                raise OSError(error.errno, error.strerror, os.path.join(self._root, name)) from None


def _status_unless_link(path: str, key: str) -> os.stat_result | None:
    try:
        status = os.lstat(path)
    except FileNotFoundError:
        return None
    if stat.S_ISLNK(status.st_mode):
        raise unplaceable(key, f"{path} is a symbolic link")
    return status


def checked_root(folder: str, *, required: bool) -> str:
    """Returns `folder`, or raises if it is not a folder. Unless `required`, it may be absent."""
    if not folder:
        raise InvalidRequest("The folder's name is empty. For the current folder, give a dot.")
    if (required or os.path.lexists(folder)) and not stat.S_ISDIR(os.stat(folder).st_mode):
        raise NotADirectoryError(errno.ENOTDIR, "Not a folder. Give a folder's path", folder)
    return folder
