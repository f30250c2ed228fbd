"""The output folder: its record of the last run, and how its files change without any being lost.

A file that is no longer needed, that someone has edited, or that holds a replaced secret of the
store is moved into `set-aside/`. The secrets are written before the record, and the record before
the hosts' files. So a run that is cut short can be repeated, and then gives the same names and
secrets.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Literal

import msgspec

from decastore_deploy.machines.contents import File
from decastore_deploy.machines.deployment import Deployment
from decastore_protocol.config.secret_files import write_private
from decastore_protocol.errors import SettingsError, UnknownFormat

RECORD_FORMAT = 1
RECORD = "deployment.json"
SECRETS = "secrets"
SET_ASIDE = "set-aside"


class _Versioned(msgspec.Struct, frozen=True):
    format: int


class LastRun(_Versioned, frozen=True):
    deployment: Deployment
    digests: dict[str, str]
    """The SHA-256 of each file that it wrote, by its path in the folder."""

    def wrote(self, name: str, text: str) -> bool:
        return self.digests.get(name) == _digest(text.encode())


@dataclass(frozen=True)
class Change:
    path: str
    kind: Literal["added", "changed", "removed"]
    set_aside: str | None = None
    """Where the earlier file is now, if it was moved."""


def read_last_run(root: Path) -> LastRun | None:
    """None for a folder that is new, or has only secrets. Raises SettingsError for any other."""
    path = root / RECORD
    if not path.exists():
        names = [entry.name for entry in root.iterdir()] if root.exists() else []
        if any(name != SECRETS and not name.startswith(".") for name in names):
            raise SettingsError(
                f"{root} has files but no {RECORD}. Nothing was changed. For a new store, give an "
                f"empty folder. For one that exists, restore {RECORD} from a backup."
            )
        return None
    stored = path.read_bytes()
    try:
        if (version := msgspec.json.decode(stored, type=_Versioned).format) != RECORD_FORMAT:
            raise UnknownFormat(
                f"{path} has format version {version}, and this release reads version "
                f"{RECORD_FORMAT}. Upgrade decastore."
            )
        last = msgspec.json.decode(stored, type=LastRun)
    except (msgspec.DecodeError, ValueError) as error:
        raise SettingsError(f"{path} is damaged ({error}). Restore it from a backup.") from None
    if any(name.startswith("/") or ".." in name.split("/") for name in last.digests):
        raise SettingsError(f"{path} names a file outside {root}. Restore it from a backup.")
    return last


def compare(root: Path, files: Mapping[str, File], last: LastRun | None) -> list[Change]:
    """The changes that would make the folder hold `files`."""
    written = last.digests if last else {}
    aside = next(name for n in count(1) if not (root / (name := f"{SET_ASIDE}/{n}")).exists())
    changes = []
    for name in sorted({*files, *written}):
        path = root / name
        found = _digest(path.read_bytes()) if path.exists() else None
        if name not in files:
            if found:
                changes.append(Change(name, "removed", f"{aside}/{name}"))
        elif found is None:
            changes.append(Change(name, "added"))
        elif found != _digest(files[name].text.encode()):
            keep = found != written.get(name) or _is_secret(name)
            changes.append(Change(name, "changed", f"{aside}/{name}" if keep else None))
    return changes


def apply(
    root: Path, files: Mapping[str, File], changes: list[Change], deployment: Deployment
) -> None:
    for change in changes:
        if change.set_aside:
            _make_folder((root / change.set_aside).parent)
            (root / change.path).rename(root / change.set_aside)
    changed = [change.path for change in changes if change.kind != "removed"]
    for name in filter(_is_secret, changed):
        _write(root / name, files[name].text)
    digests = {name: _digest(file.text.encode()) for name, file in sorted(files.items())}
    record = msgspec.json.format(msgspec.json.encode(LastRun(RECORD_FORMAT, deployment, digests)))
    _write(root / RECORD, record.decode() + "\n")
    for name in changed:
        if not _is_secret(name):
            _write(root / name, files[name].text)
    for name, file in files.items():  # A copy or a checkout may have widened the modes.
        (root / name).chmod(file.mode)


def _is_secret(name: str) -> bool:
    return name.startswith(f"{SECRETS}/")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _write(path: Path, text: str) -> None:
    _make_folder(path.parent)
    write_private(path, text)


def _make_folder(folder: Path) -> None:
    if not folder.is_dir():
        _make_folder(folder.parent)
        folder.mkdir(mode=0o700)
