"""A node's data folder: the identity that lives in it, and how a file in it is written."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import msgspec

from decastore_node.disk import Disk
from decastore_protocol import world
from decastore_protocol.encoding import Bytes
from decastore_protocol.envelope import Envelope
from decastore_protocol.errors import (
    Conflict,
    CorruptData,
    SettingsError,
    UnknownFormat,
    Unreachable,
)
from decastore_protocol.limits import MAX_SHARD_HEADER_BYTES
from decastore_protocol.records import Charter, Id, Label, ShortId

FOLDER_FORMAT = 1

_IDENTITY = "identity.json"
_CHARTER = "charter"
_CHARTER_ENVELOPE = Envelope("charter", b"DECACHRT", FOLDER_FORMAT, MAX_SHARD_HEADER_BYTES)
_DRAFTS = "drafts"
_MAX_IDENTITY_BYTES = 4096
_LOCKS = 256
_MAX_CACHED_WRITE_BYTES = 1 << 20
"""A stream of large shards would push all else out of the page cache, and new pages are slow."""
_ALLOWED_IN_A_BLANK_FOLDER = {"lost+found", _DRAFTS}


class _Versioned(msgspec.Struct, frozen=True):
    format: int


class NodeIdentity(_Versioned, frozen=True):
    node: ShortId
    name: Label
    cluster: Label
    store: Id | None
    """Set when the node first reaches a coordinator."""


class DataFolder:
    def __init__(self, disk: Disk, *, name: str | None, cluster: str | None, init: bool) -> None:
        """Open a node's folder or, with `init`, format a blank one. Raises SettingsError."""
        self.disk = disk
        self._locks = [threading.Lock() for _ in range(_LOCKS)]
        self._durable_folders = {""}
        stored = self._read_identity()
        if stored is None:
            self._format(name, cluster, init)
        else:
            self.identity = self._parse_identity(stored)
            self._stored_identity = stored
        if cluster not in (None, self.identity.cluster):
            raise SettingsError(
                f"{disk.root} holds chunks of cluster {self.identity.cluster}, not {cluster}. "
                "A node cannot change clusters: drain it, then start a blank one with --init."
            )
        self.name = name or self.identity.name
        self.charter = self._read_charter()
        for draft in disk.names(_DRAFTS):
            disk.remove(f"{_DRAFTS}/{draft}")

    def join(self, charter: Charter) -> None:
        """Only a node that has never held data can go over to another store."""
        self.require_present()
        if self.identity.store != charter.id:
            if self.disk.names("shards"):
                raise Conflict(f"{self.disk.root} holds data of store {self.identity.store}.")
            self._write_identity(msgspec.structs.replace(self.identity, store=charter.id))
        self.write(_CHARTER, [_CHARTER_ENVELOPE.wrap(charter)])
        self.charter = charter

    def require_present(self) -> None:
        """Raise if the folder is not the one that was opened, as after an unmount."""
        if self._read_identity() != self._stored_identity:
            self._durable_folders = {""}
            raise Unreachable(
                f"Node {self.name} no longer finds its identity in its data folder. "
                "Mount its disk again; the node then resumes by itself."
            )

    @contextmanager
    def locked(self, name: object) -> Iterator[None]:
        """Keep other threads from the file of this name. Take no second lock inside."""
        with self._locks[hash(name) % _LOCKS]:
            self.require_present()
            yield

    def paths_after(self, area: str, after: str) -> Iterator[str]:
        """The files under `area`, which has a folder for each first two digits, in order."""
        for prefix in self.disk.names(area):
            folder = f"{area}/{prefix}"
            if len(prefix) == 2 and folder >= after[: len(folder)]:
                paths = (f"{folder}/{name}" for name in self.disk.names(folder))
                yield from (path for path in paths if path > after)

    def remove(self, path: str) -> None:
        self.disk.remove(path)
        self.disk.sync_folder(path.rpartition("/")[0])

    def write(self, path: str, pieces: Sequence[Bytes]) -> None:
        """Replace `path` atomically. When this returns, the file survives a power cut."""
        folder = path.rpartition("/")[0]
        self.make_folder(_DRAFTS)
        self.make_folder(folder)
        draft = f"{_DRAFTS}/{world.random_hex(8)}"
        try:
            with self.disk.open(draft, create=True) as file:
                file.write(pieces)
                file.sync()
                if file.size() > _MAX_CACHED_WRITE_BYTES:
                    file.drop_from_cache()
            self.disk.rename(draft, path)
        except OSError:
            with suppress(OSError):
                self.disk.remove(draft)
            raise
        self.disk.sync_folder(folder)

    def make_folder(self, folder: str) -> None:
        """A folder that exists may date from just before a crash, so each is synced once a run."""
        if folder not in self._durable_folders:
            parent = folder.rpartition("/")[0]
            self.make_folder(parent)
            self.disk.make_folder(folder)
            self.disk.sync_folder(parent)
            self._durable_folders.add(folder)

    def _format(self, name: str | None, cluster: str | None, init: bool) -> None:
        root = self.disk.root
        if set(self.disk.names("")) - _ALLOWED_IN_A_BLANK_FOLDER:
            raise SettingsError(
                f"{root} has files but no {_IDENTITY}, so it is not a node's data folder. "
                "Nothing was touched. Give an empty folder."
            )
        if not init:
            raise blank_folder_error(self.disk)
        if name is None or cluster is None:
            raise SettingsError("A new node needs a name and a cluster. Pass --name and --cluster.")
        self._write_identity(NodeIdentity(FOLDER_FORMAT, world.random_hex(8), name, cluster, None))

    def _write_identity(self, identity: NodeIdentity) -> None:
        stored = msgspec.json.format(msgspec.json.encode(identity)) + b"\n"
        self.write(_IDENTITY, [stored])
        self.identity, self._stored_identity = identity, stored

    def _read_charter(self) -> Charter | None:
        """None if it is missing or damaged. The next heartbeat then brings it again."""
        with suppress(OSError, CorruptData), self.disk.open(_CHARTER) as file:
            charter = _CHARTER_ENVELOPE.unwrap(file.read(0, MAX_SHARD_HEADER_BYTES), Charter)
            if charter.id == self.identity.store:
                return charter
        return None

    def _read_identity(self) -> bytes | None:
        try:
            with self.disk.open(_IDENTITY) as file:
                return file.read(0, _MAX_IDENTITY_BYTES)
        except FileNotFoundError:
            return None

    def _parse_identity(self, stored: bytes) -> NodeIdentity:
        try:
            version = msgspec.json.decode(stored, type=_Versioned).format
            if version != FOLDER_FORMAT:
                raise UnknownFormat(
                    f"{self.disk.root} has format version {version}, and this release reads "
                    f"version {FOLDER_FORMAT}. Upgrade decastore."
                )
            return msgspec.json.decode(stored, type=NodeIdentity)
        except (msgspec.DecodeError, ValueError) as error:
            raise SettingsError(
                f"{self.disk.root / _IDENTITY} is damaged ({error}). Restore it, or start a "
                "blank node under the same name with --init and run: decastore repair"
            ) from None


def path_past(area: str, version: str | None) -> str:
    """Sorts after all the files of `version` in `area`, and before those of later ones."""
    if version is None:
        return ""
    return f"{area}/{version[:2]}/{version}~" if version else f"{area}/"


def blank_folder_error(disk: Disk) -> SettingsError:
    return SettingsError(
        f"{disk.root} is empty or missing. If this node had data, its disk is probably not "
        "mounted. If it is a new node, start it once with --init."
    )
