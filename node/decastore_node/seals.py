"""The seals (commit records) in a data folder. Every method blocks on the disk, and is thread-safe.

A seal is buried, which makes it a tombstone, by renaming it, and that works on a full disk too.
Only the name marks a deletion: an unreadable tombstone is still a tombstone, while an unreadable
seal is reported as corrupt.
"""

import re
from contextlib import suppress
from itertools import islice

from decastore_node.disk_errors import ABSENT, is_unreadable, retrying
from decastore_node.folder import DataFolder
from decastore_node.listing import incomplete_listing_error, path_past, paths_after
from decastore_protocol.api.node import FoundSeal, SealName, SealPage, SealScan
from decastore_protocol.errors import CorruptData, InvalidRequest
from decastore_protocol.formats.envelope import Envelope
from decastore_protocol.formats.records import Seal
from decastore_protocol.limits import MAX_REQUEST_BYTES

SEAL_FORMAT = 2

_ENVELOPE = Envelope("seal", b"DECASEAL", SEAL_FORMAT, MAX_REQUEST_BYTES)
_SEALS = "seals"
_PATH = re.compile(r"seals/([0-9a-f]{2})/(\1[0-9a-f]{30})(\.deleted)?")


class Seals:
    def __init__(self, folder: DataFolder) -> None:
        self._folder = folder
        self._disk = folder.disk

    def put(self, seal: Seal, *, deleted: bool) -> None:
        """Stores a seal, or with `deleted` a tombstone, durably.

        A seal replaces only one of a lower generation, and never a tombstone.
        """
        if seal.store != self._folder.identity.store:
            raise InvalidRequest("The seal belongs to another store.")
        version = seal.manifest.version
        with self._folder.locked(version):
            found = self._find(version)
            if deleted and found.state == "sealed":
                self._bury(version)
            elif _adds_to(found, seal) and (deleted or found.state != "deleted"):
                # Format 1 where it suffices, so that the first release can still read the file.
                form = SEAL_FORMAT if seal.manifest.generation or seal.profiles else 1
                self._folder.write(_path(SealName(version, deleted)), [_ENVELOPE.wrap(seal, form)])
            else:  # The file is there, but may have been written just before a crash, unsynced.
                self._disk.sync_folder(_folder(version))
            self._folder.require_present()

    def read(self, version: str) -> FoundSeal:
        with self._folder.locked(version):
            return self._find(version)

    def bury(self, version: str) -> None:
        with self._folder.locked(version), suppress(*ABSENT):
            self._bury(version)

    def drop(self, name: SealName) -> int:
        """Removes a seal or a tombstone, and returns the bytes freed."""
        with self._folder.locked(name.version):
            if (data := self._load(name)) is not None:
                self._folder.remove(_path(name))
            return len(data or b"")

    def list(self, after: str, limit: int, after_version: str | None = None) -> SealPage:
        """Returns a page of names.

        Raises Unreachable if it would have to skip an unreadable folder.
        """
        scan = self.scan(after, limit, after_version)
        if scan.unreadable:
            raise incomplete_listing_error(self._folder.name, scan.unreadable)
        return scan.page

    def scan(self, after: str, limit: int, after_version: str | None = None) -> SealScan:
        self._folder.require_present()
        after = max(after, path_past(_SEALS, after_version))
        unreadable: list[str] = []
        paths = paths_after(self._folder, _SEALS, after, unreadable)
        matches = tuple(islice(filter(None, map(_PATH.fullmatch, paths)), limit))
        names = tuple(SealName(match[2], bool(match[3])) for match in matches)
        page = SealPage(names, matches[-1][0] if len(matches) == limit else None)
        return SealScan(page, tuple(unreadable))

    def _find(self, version: str) -> FoundSeal:
        if (data := self._load(SealName(version, deleted=True))) is not None:
            return FoundSeal("deleted", self._parse(data, version))
        if (data := self._load(SealName(version))) is None:
            return FoundSeal("missing")
        seal = self._parse(data, version)
        return FoundSeal("sealed" if seal else "corrupt", seal)

    def _load(self, name: SealName) -> bytes | None:
        """None if there is no such file, and empty if there is one that cannot be read."""
        try:
            with self._folder.reading(_path(name)) as file:
                return retrying(lambda: file.read(0, min(file.size(), 2 * MAX_REQUEST_BYTES)))
        except ABSENT:
            return None
        except OSError as error:
            if not is_unreadable(error):
                raise
        # In a folder that cannot be entered, a name that does not exist fails in the same way.
        return b"" if self._folder.has(_path(name)) else None

    def _parse(self, data: bytes, version: str) -> Seal | None:
        with suppress(CorruptData):
            seal = _ENVELOPE.unwrap(data, Seal)
            if (seal.store, seal.manifest.version) == (self._folder.identity.store, version):
                return seal
        return None

    def _bury(self, version: str) -> None:
        self._folder.rename(_path(SealName(version)), _path(SealName(version, deleted=True)))
        self._disk.sync_folder(_folder(version))


def _adds_to(found: FoundSeal, seal: Seal) -> bool:
    return found.seal is None or found.seal.manifest.generation < seal.manifest.generation


def _folder(version: str) -> str:
    return f"{_SEALS}/{version[:2]}"


def _path(name: SealName) -> str:
    suffix = ".deleted" if name.deleted else ""
    return f"{_folder(name.version)}/{name.version}{suffix}"
