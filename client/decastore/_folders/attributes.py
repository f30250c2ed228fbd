"""A file's modification time and mode, as sync keeps them in an object's metadata.

The form is rclone's: `mtime` is decimal seconds since the epoch, and `mode` is octal with the file
type, such as `100644`. Anyone who may put an object can write these, so a value that does not parse
is ignored, and only the nine permission bits are ever taken from a mode.
"""

import os
import re
import stat
from dataclasses import dataclass
from typing import Self

from decastore._data.files import where_supported
from decastore_protocol.formats.records import Manifest

PERMISSIONS = 0o777

_NS = 10**9
_TIME = re.compile(r"(-?)([0-9]{1,11})(?:\.([0-9]+))?")
_MODE = re.compile(r"0?(?:10[0-7]|[0-7])?([0-7]{3})")
_RESOLUTIONS_NS = (2 * _NS, _NS, 10_000_000, 1_000_000, 1000, 100, 1)
"""The steps in which file systems keep times, from FAT's two seconds down."""


@dataclass(frozen=True)
class Attributes:
    mtime_ns: int
    mode: int | None

    @classmethod
    def of_object(cls, manifest: Manifest) -> Self:
        """An object with no usable `mtime` has the time of its commit."""
        mtime_ns = _parse_time(manifest.metadata.get("mtime", ""))
        mode = _MODE.fullmatch(manifest.metadata.get("mode", ""))
        return cls(
            round(manifest.committed_at * 1e6) * 1000 if mtime_ns is None else mtime_ns,
            int(mode[1], 8) if mode else None,
        )

    def same_time(self, file: os.stat_result) -> bool:
        """Whether the file has this time, as far as its file system can keep it.

        A program can set a round modification time anywhere, but not the change time. So only if
        both are round is the file system taken to have rounded this time down.
        """
        times_ns = (file.st_mtime_ns, file.st_ctime_ns)
        step_ns = next(step for step in _RESOLUTIONS_NS if all(t % step == 0 for t in times_ns))
        return 0 <= self.mtime_ns - file.st_mtime_ns < step_ns

    def same_mode(self, file: os.stat_result) -> bool:
        return self.mode == file.st_mode & PERMISSIONS

    def apply(self, descriptor: int) -> None:
        """Gives an open file this time and mode, unless its file system has none to set."""
        with where_supported():
            os.utime(descriptor, ns=(self.mtime_ns, self.mtime_ns))
        if self.mode is not None:
            with where_supported():
                os.fchmod(descriptor, self.mode)


def metadata_of(file: os.stat_result) -> dict[str, str]:
    seconds, ns = divmod(abs(file.st_mtime_ns), _NS)
    mtime = f"{'-' if file.st_mtime_ns < 0 else ''}{seconds}.{ns:09}".rstrip("0").rstrip(".")
    return {"mtime": mtime, "mode": f"{stat.S_IFREG | file.st_mode & PERMISSIONS:o}"}


def _parse_time(text: str) -> int | None:
    if not (match := _TIME.fullmatch(text)):
        return None
    sign, seconds, fraction = match.groups("")
    return int(sign + seconds + fraction[:9].ljust(9, "0"))
