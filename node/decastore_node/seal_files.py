"""The seals that have a file each. Every method blocks on the disk, and is thread-safe.

A seal is buried, which makes it a tombstone, by renaming it, and that works on a full disk too.
Only the name marks a deletion: an unreadable tombstone is still a tombstone, while an unreadable
seal is reported as corrupt.
"""

import re
from contextlib import suppress
from itertools import islice

from decastore_node.disk_errors import ABSENT, is_unreadable, retrying
from decastore_node.folder import DataFolder
from decastore_node.listing import path_past, paths_after
from decastore_protocol.api.node import FoundSeal, SealName
from decastore_protocol.errors import CorruptData
from decastore_protocol.formats.envelope import Envelope
from decastore_protocol.formats.records import Seal
from decastore_protocol.limits import MAX_REQUEST_BYTES

SEAL_FORMAT = 2

ENVELOPE = Envelope("seal", b"DECASEAL", SEAL_FORMAT, MAX_REQUEST_BYTES)

_SEALS = "seals"
_PATH = re.compile(r"seals/([0-9a-f]{2})/(\1[0-9a-f]{30})(\.deleted)?")


class SealFiles:
    def __init__(self, folder: DataFolder) -> None:
        self._folder = folder
        self._disk = folder.disk

    def put(self, seal: Seal, *, deleted: bool) -> None:
        """Stores a seal, or with `deleted` a tombstone, durably.

        A seal replaces only one of a lower generation, and never a tombstone.
        """
        version = seal.manifest.version
        with self._folder.locked(version):
            found = self._find(version)
            if deleted and found.state == "sealed":
                self._bury(version)
            elif adds_to(found, seal) and (deleted or found.state != "deleted"):
                data = ENVELOPE.wrap(seal, seal.format)
                self._folder.write(_path(SealName(version, deleted)), [data])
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

    def drop_outdated(self, version: str, generation: int) -> None:
        """Removes the version's seal if it is intact and of an earlier generation."""
        with self._folder.locked(version):
            found = self._find(version)
            sealed = found.seal if found.state == "sealed" else None
            if sealed and sealed.manifest.generation < generation:
                self._folder.remove(_path(SealName(version)))

    def names_after(self, version: str, limit: int, unreadable: list[str]) -> list[SealName]:
        """The first names of later versions. Unreadable folders are added to `unreadable`."""
        paths = paths_after(self._folder, _SEALS, path_past(_SEALS, version), unreadable)
        matches = islice(filter(None, map(_PATH.fullmatch, paths)), limit)
        return [SealName(match[2], bool(match[3])) for match in matches]

    def _find(self, version: str) -> FoundSeal:
        store = self._folder.identity.store
        if (data := self._load(SealName(version, deleted=True))) is not None:
            return FoundSeal("deleted", parse_seal(data, store, version))
        if (data := self._load(SealName(version))) is None:
            return FoundSeal("missing")
        seal = parse_seal(data, store, version)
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

    def _bury(self, version: str) -> None:
        self._folder.rename(_path(SealName(version)), _path(SealName(version, deleted=True)))
        self._disk.sync_folder(_folder(version))


def adds_to(found: FoundSeal, seal: Seal) -> bool:
    return found.seal is None or found.seal.manifest.generation < seal.manifest.generation


def parse_seal(data: bytes, store: str | None, version: str) -> Seal | None:
    """None if it is damaged, or is the seal of another store or version."""
    with suppress(CorruptData):
        seal = ENVELOPE.unwrap(data, Seal)
        if (seal.store, seal.manifest.version) == (store, version):
            return seal
    return None


def _folder(version: str) -> str:
    return f"{_SEALS}/{version[:2]}"


def _path(name: SealName) -> str:
    suffix = ".deleted" if name.deleted else ""
    return f"{_folder(name.version)}/{name.version}{suffix}"
