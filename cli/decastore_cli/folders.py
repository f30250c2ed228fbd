"""Maps keys to the files of a folder and back.

A key is any text, so it is not trusted as a path.
"""

import errno
import os
import stat
from collections.abc import Callable, Iterator
from pathlib import Path

from decastore_protocol.errors import DecastoreError
from decastore_protocol.phrases import quoted

_LEADS_NOWHERE = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)


def folder_prefix(prefix: str) -> str:
    """Adds a trailing slash, so that `photos` matches `photos/a` and not `photos-old/a`."""
    return prefix if not prefix or prefix.endswith("/") else prefix + "/"


def files_under(
    root: Path, on_skip: Callable[[Path, str], None], on_error: Callable[[Path, OSError], None]
) -> Iterator[tuple[Path, int]]:
    """Each regular file or link to one, in order, with its size in bytes.

    Everything else goes to `on_skip` with the reason, or to `on_error` if it cannot be examined.
    """
    walk = os.walk(root, onerror=lambda error: on_error(Path(error.filename), error))
    for folder, folders, files in walk:
        folders.sort()
        if not folders and not files and Path(folder) != root:
            on_skip(Path(folder), "it is an empty folder")
        links = [name for name in folders if os.path.islink(Path(folder, name))]
        for path in (Path(folder, name) for name in sorted(files + links)):
            try:
                status = path.stat()
            except OSError as error:
                if error.errno in _LEADS_NOWHERE and os.path.islink(path):
                    on_skip(path, "it is a broken link")
                else:
                    on_error(path, error)
                continue
            if stat.S_ISREG(status.st_mode):
                yield path, status.st_size
            elif stat.S_ISDIR(status.st_mode):
                on_skip(path, "it is a link to a folder")
            else:
                on_skip(path, "it is not a regular file, nor a link to one")


def path_inside(root: Path, relative: str, key: str) -> Path:
    """The path for `relative`, with its folders made. Raises if it could lead out of `root`."""
    names = relative.split("/")
    if any(name in ("", ".", "..") or "\0" in name for name in names):
        raise _unplaceable(key, "it is not a plain relative path")
    path = root
    for name in names:
        path.mkdir(exist_ok=True)
        path /= name
        if path.is_symlink():
            raise _unplaceable(key, f"{path} is a symbolic link")
    if path.exists() and not path.is_file():
        raise _unplaceable(key, f"{path} is not a regular file")
    return path


def _unplaceable(key: str, why: str) -> DecastoreError:
    return DecastoreError(
        f"{quoted(key)} was not fetched, since {why}. Give it a name: decastore get KEY FILE"
    )
