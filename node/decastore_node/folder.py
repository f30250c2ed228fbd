"""A node's data folder: the identity that lives in it, and how a file in it is written."""

import logging
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

import msgspec

from decastore_node.disk import Disk, File
from decastore_node.disk_errors import ABSENT, is_shortage, is_unreadable, retrying
from decastore_protocol.errors import (
    Conflict,
    CorruptData,
    SettingsError,
    UnknownFormat,
    Unreachable,
)
from decastore_protocol.formats.encoding import Bytes
from decastore_protocol.formats.envelope import Envelope
from decastore_protocol.formats.records import Charter, Id, Label, ShortId
from decastore_protocol.limits import MAX_SHARD_HEADER_BYTES
from decastore_protocol.runtime import ids

log = logging.getLogger(__name__)

FOLDER_FORMAT = 1

_IDENTITY = "identity.json"
_CHARTER = "charter"
_CHARTER_ENVELOPE = Envelope("charter", b"DECACHRT", FOLDER_FORMAT, MAX_SHARD_HEADER_BYTES)
_DRAFTS = "drafts"
_MAX_IDENTITY_BYTES = 4096
_LOCKS = 256
_MAX_CACHED_WRITE_BYTES = 1 << 20
"""A stream of large shards would push all else out of the page cache, and new pages are slow."""
_ALLOWED_IN_A_BLANK_FOLDER = {_DRAFTS, "lost+found", "@eaDir", ".DS_Store", ".snapshot", ".zfs"}
"""Besides drafts, what file systems and file servers put into a folder by themselves."""
_PREFIX = re.compile(r"[0-9a-f]{2}")
_PROBE = ".probe"
_PROBE_BYTES = 4096


@dataclass(frozen=True)
class FailedWrite:
    folder: str
    size_bytes: int
    error: OSError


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
        self._making_folder = threading.Lock()
        self._durable_folders = {""}
        self.failed_write: FailedWrite | None = None
        """The last write that the disk refused, until a test write like it succeeds."""
        try:
            stored = self._read_identity()
        except OSError as error:
            raise SettingsError(
                f"Cannot read {disk.root / _IDENTITY}: {error.strerror}. Make it readable, or "
                "start a blank node under the same name with --init and run: decastore repair"
            ) from None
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
        self._clear_drafts()

    def join(self, charter: Charter) -> None:
        """Only a node that has never held data can go over to another store."""
        self.require_present()
        if self.identity.store != charter.id:
            if any(map(_PREFIX.fullmatch, self.names("shards"))):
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

    @contextmanager
    def reading(self, path: str) -> Iterator[File]:
        """Open a file for reading, and try again if that fails with EIO."""
        with ExitStack() as stack:
            yield retrying(lambda: stack.enter_context(self.disk.open(path)))

    def names(self, folder: str) -> list[str]:
        """Sorted; empty if there is no such folder. Raises OSError if it cannot be read."""
        try:
            return retrying(lambda: self.disk.names(folder))
        except ABSENT:
            return []

    def has(self, path: str) -> bool:
        """Whether the name exists, even if it cannot be opened. Raises OSError if unknown."""
        folder, _, name = path.rpartition("/")
        return name in self.names(folder)

    def paths_after(self, area: str, after: str, unreadable: list[str]) -> Iterator[str]:
        """The files under `area`, which has a folder for each first two digits, in order.

        Folders that cannot be read are passed over, and added to `unreadable`.
        """

        def names(folder: str) -> list[str]:
            try:
                return self.names(folder) if f"{folder}/~" > after else []
            except OSError as error:
                if not is_unreadable(error):
                    raise
                unreadable.append(folder)
                return []

        for prefix in filter(_PREFIX.fullmatch, names(area)):
            paths = (f"{area}/{prefix}/{name}" for name in names(f"{area}/{prefix}"))
            yield from (path for path in paths if path > after)

    def remove(self, path: str) -> None:
        try:
            self.disk.remove(path)
        except IsADirectoryError:
            self._move_stray(path)
        self.disk.sync_folder(path.rpartition("/")[0])

    def rename(self, source: str, target: str) -> None:
        """Replace `target`, even if a folder has taken its name. The caller syncs."""
        try:
            self.disk.rename(source, target)
        except IsADirectoryError:
            self._move_stray(target)
            self.disk.rename(source, target)

    def write(
        self, path: str, pieces: Sequence[Bytes], before_rename: Callable[[], None] | None = None
    ) -> None:
        """Replace `path` atomically. When this returns, the file survives a power cut.

        `before_rename` is called once the new content is on the disk, and may raise to keep the
        old file.
        """
        folder = path.rpartition("/")[0]
        draft = f"{_DRAFTS}/{ids.random_hex(8)}"
        with self._noting_failure(folder, sum(map(len, pieces))):
            self.make_folder(_DRAFTS)
            self.make_folder(folder)
            try:
                with self.disk.open(draft, create=True) as file:
                    file.write(pieces)
                    file.sync()
                    if file.size() > _MAX_CACHED_WRITE_BYTES:
                        file.drop_from_cache()
                if before_rename:
                    before_rename()
                self.rename(draft, path)
            except OSError:
                with suppress(OSError):
                    self.disk.remove(draft)
                raise
            self.disk.sync_folder(folder)

    def test_write(self) -> None:
        """Find out whether the disk takes writes, and update `failed_write`. Leaves no file."""
        self.require_present()
        if failed := self.failed_write:
            path = f"{failed.folder}/{_PROBE}".lstrip("/")
            try:
                self.write(path, [bytes(failed.size_bytes)])
            finally:
                with suppress(OSError):
                    self.remove(path)
            if self.failed_write is failed:
                self.failed_write = None
            return
        present = self.names("")
        for folder in ("", *(area for area in ("shards", "seals", _DRAFTS) if area in present)):
            path = f"{folder}/{_PROBE}".lstrip("/")
            with self._noting_failure(folder, _PROBE_BYTES):
                self.make_folder(folder)
                with self.disk.open(path, create=True) as file:
                    self.disk.remove(path)  # At once, so that a crash hardly ever leaves it.
                    if folder == _DRAFTS or _DRAFTS not in present:
                        file.write([bytes(_PROBE_BYTES)])
                        file.sync()

    def make_folder(self, folder: str) -> None:
        """A folder that exists may date from just before a crash, so each is synced once a run."""
        if folder not in self._durable_folders:
            parent = folder.rpartition("/")[0]
            self.make_folder(parent)
            with self._making_folder:
                try:
                    self.disk.make_folder(folder)
                except FileExistsError:
                    self._move_stray(folder)
                    self.disk.make_folder(folder)
            self.disk.sync_folder(parent)
            self._durable_folders.add(folder)

    @contextmanager
    def _noting_failure(self, folder: str, size_bytes: int) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._durable_folders = {""}  # Someone may have removed one.
            if not is_shortage(error):
                # A copy of the error, since its traceback would keep the data in memory.
                cause = OSError(error.errno, error.strerror)
                self.failed_write = FailedWrite(folder, size_bytes, cause)
            raise

    def _move_stray(self, path: str) -> None:
        """Free a name that something of the wrong kind has taken. It is not ours to delete."""
        aside = f"{path}.stray-{ids.random_hex(4)}"
        self.disk.rename(path, aside)
        log.warning("%s was in the way, and is now %s", self.disk.root / path, aside)

    def _clear_drafts(self) -> None:
        """What cannot be removed does no harm, and must not keep the node from serving."""
        with suppress(OSError):
            for draft in self.names(_DRAFTS):
                try:
                    self.disk.remove(f"{_DRAFTS}/{draft}")
                except OSError as error:
                    path = self.disk.root / _DRAFTS / draft
                    log.warning("Leaving %s where it is: %s", path, error.strerror)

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
        self._write_identity(NodeIdentity(FOLDER_FORMAT, ids.random_hex(8), name, cluster, None))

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
            with self.reading(_IDENTITY) as file:
                return retrying(lambda: file.read(0, _MAX_IDENTITY_BYTES))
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


def incomplete_listing_error(name: str, unreadable: Sequence[str]) -> Unreachable:
    return Unreachable(
        f"Node {name} cannot read its folder {unreadable[0]}/, so it cannot list all that it "
        "holds. Make the folder readable, or drain the node."
    )


def blank_folder_error(disk: Disk) -> SettingsError:
    return SettingsError(
        f"{disk.root} is empty or missing. If this node had data, its disk is probably not "
        "mounted. If it is a new node, start it once with --init."
    )
