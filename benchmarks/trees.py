"""Folders of files to put, and the check of those that come back."""

import os
import shutil
import sysconfig
from pathlib import Path

_NOT_SOURCE = ("__pycache__", "site-packages", "lib-dynload", "config-*")
_PIECE_BYTES = 1 << 24


def copy_standard_library(target: Path) -> None:
    """Python's own, with its tests if they are installed."""
    shutil.copytree(
        sysconfig.get_path("stdlib"), target, ignore=shutil.ignore_patterns(*_NOT_SOURCE)
    )


def fill_at_random(folder: Path, sizes: list[int]) -> None:
    folder.mkdir()
    for number, size_bytes in enumerate(sizes):
        with (folder / str(number)).open("wb") as file:
            for start in range(0, size_bytes, _PIECE_BYTES):
                file.write(os.urandom(min(_PIECE_BYTES, size_bytes - start)))


def files_in(folder: Path) -> list[str]:
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())


def check_and_remove(copy: Path, source: Path, names: list[str]) -> None:
    """Raises unless `copy` has exactly these files, with the bytes that they have in `source`."""
    if odd := set(files_in(copy)).symmetric_difference(names):
        raise RuntimeError(f"{len(odd)} files are missing or surplus, among them {min(odd)}.")
    for name in names:
        if (copy / name).read_bytes() != (source / name).read_bytes():
            raise RuntimeError(f"{name} came back with other bytes.")
    shutil.rmtree(copy)
