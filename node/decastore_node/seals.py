"""The seals in a data folder. Every method blocks on the disk, and is safe to call from threads.

A seal becomes a tombstone by a change of name, which works on a full disk too.
"""

import re
from contextlib import suppress
from itertools import islice

from decastore_node.folder import DataFolder, path_past
from decastore_protocol.envelope import Envelope
from decastore_protocol.errors import CorruptData, InvalidRequest
from decastore_protocol.limits import MAX_REQUEST_BYTES
from decastore_protocol.node_api import FoundSeal, SealName, SealPage
from decastore_protocol.records import Seal

SEAL_FORMAT = 1

_ENVELOPE = Envelope("seal", b"DECASEAL", SEAL_FORMAT, MAX_REQUEST_BYTES)
_SEALS = "seals"
_PATH = re.compile(r"seals/([0-9a-f]{2})/(\1[0-9a-f]{30})(\.deleted)?")


class Seals:
    def __init__(self, folder: DataFolder) -> None:
        self._folder = folder
        self._disk = folder.disk

    def put(self, seal: Seal, *, deleted: bool) -> None:
        if seal.store != self._folder.identity.store:
            raise InvalidRequest("The seal belongs to another store.")
        version = seal.manifest.version
        with self._folder.locked(version):
            found = self._find(version)
            if deleted and found.state == "sealed":
                self._bury(version)
            elif found.seal is None and (deleted or found.state != "deleted"):
                self._folder.write(_path(SealName(version, deleted)), [_ENVELOPE.wrap(seal)])
            else:  # It may date from just before a crash.
                self._disk.sync_folder(_folder(version))
            self._folder.require_present()

    def read(self, version: str) -> FoundSeal:
        with self._folder.locked(version):
            return self._find(version)

    def bury(self, version: str) -> None:
        with self._folder.locked(version), suppress(FileNotFoundError):
            self._bury(version)

    def drop(self, name: SealName) -> int:
        """Returns the bytes freed."""
        with self._folder.locked(name.version):
            if (data := self._load(name)) is not None:
                self._folder.remove(_path(name))
            return len(data or b"")

    def list(self, after: str, limit: int, after_version: str | None = None) -> SealPage:
        self._folder.require_present()
        after = max(after, path_past(_SEALS, after_version))
        paths = list(islice(self._folder.paths_after(_SEALS, after), limit))
        matches = filter(None, map(_PATH.fullmatch, paths))
        names = tuple(SealName(match[2], bool(match[3])) for match in matches)
        return SealPage(names, paths[-1] if len(paths) == limit else None)

    def _find(self, version: str) -> FoundSeal:
        if (data := self._load(SealName(version, deleted=True))) is not None:
            return FoundSeal("deleted", self._parse(data, version))
        if (data := self._load(SealName(version))) is None:
            return FoundSeal("missing")
        seal = self._parse(data, version)
        return FoundSeal("sealed" if seal else "corrupt", seal)

    def _load(self, name: SealName) -> bytes | None:
        with suppress(FileNotFoundError), self._disk.open(_path(name)) as file:
            return file.read(0, min(file.size(), 2 * MAX_REQUEST_BYTES))
        return None

    def _parse(self, data: bytes, version: str) -> Seal | None:
        with suppress(CorruptData):
            seal = _ENVELOPE.unwrap(data, Seal)
            if (seal.store, seal.manifest.version) == (self._folder.identity.store, version):
                return seal
        return None

    def _bury(self, version: str) -> None:
        self._disk.rename(_path(SealName(version)), _path(SealName(version, deleted=True)))
        self._disk.sync_folder(_folder(version))


def _folder(version: str) -> str:
    return f"{_SEALS}/{version[:2]}"


def _path(name: SealName) -> str:
    return f"{_folder(name.version)}/{name.version}{'.deleted' * name.deleted}"
