"""Between keys and the files of a folder. A key is any text, so it is never trusted as a path."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

from decastore_protocol.errors import DecastoreError
from decastore_protocol.phrases import quoted


def folder_prefix(prefix: str) -> str:
    """`photos` means `photos/`, and so leaves `photos-old/` alone."""
    return prefix if not prefix or prefix.endswith("/") else prefix + "/"


def files_under(root: Path, on_error: Callable[[OSError], None]) -> Iterator[Path]:
    """Everything but real folders, in order. Links to folders are yielded, and not followed."""
    for folder, folders, files in os.walk(root, onerror=on_error):
        folders.sort()
        links = [name for name in folders if Path(folder, name).is_symlink()]
        yield from (Path(folder, name) for name in sorted(files + links))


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
