"""A node's data folder: opening or formatting it, and changing its files so that a crash is safe.

A file is never changed in place. Its new content goes into a draft (a temporary file in `drafts/`),
which is synced and renamed over the old file, and then the folder that holds the file is synced. A
crash leaves either the old file or the new one, and leftover drafts are removed at the next start.

An unmounted disk looks like an empty folder. So that the node neither reports its shards as absent
nor writes to the wrong disk, operations first check that the identity file is still the one that it
started with. The folder also holds a copy of the charter, which is what the store was created with.
"""

import logging
import re
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

import msgspec

from decastore_node.disk import Disk, File
from decastore_node.disk_errors import ABSENT, is_shortage, retrying
from decastore_node.identity import (
    FOLDER_FORMAT,
    IDENTITY_FILE,
    NodeIdentity,
    encode_identity,
    parse_identity,
)
from decastore_protocol.errors import Conflict, CorruptData, SettingsError, Unreachable
from decastore_protocol.formats.encoding import Bytes
from decastore_protocol.formats.envelope import Envelope
from decastore_protocol.formats.records import Charter
from decastore_protocol.limits import MAX_SHARD_HEADER_BYTES
from decastore_protocol.runtime import ids

log = logging.getLogger(__name__)

PREFIX_FOLDER = re.compile(r"[0-9a-f]{2}")
"""The name of a subfolder of `shards`, `seals` or `quarantine`."""

_CHARTER = "charter"
_CHARTER_ENVELOPE = Envelope("charter", b"DECACHRT", 2, MAX_SHARD_HEADER_BYTES)
_DRAFTS = "drafts"
_MAX_IDENTITY_BYTES = 4096
_LOCKS = 256
_MAX_CACHED_WRITE_BYTES = 1 << 20
"""Larger files are dropped from the page cache once written.

A stream of them would push everything else out, and writing is slower when the kernel has to find
new pages.
"""
_ALLOWED_IN_A_BLANK_FOLDER = {_DRAFTS, "lost+found", "@eaDir", ".DS_Store", ".snapshot", ".zfs"}
"""What a folder may hold and still count as empty: our drafts, and entries that file systems and
file servers create by themselves.
"""
_PROBE = ".probe"
_PROBE_BYTES = 4096


@dataclass(frozen=True)
class FailedWrite:
    folder: str
    size_bytes: int
    error: OSError


class DataFolder:
    def __init__(self, disk: Disk, *, name: str | None, cluster: str | None, init: bool) -> None:
        """Open a node's folder or, with `init`, format a blank one. Raises SettingsError."""
        self.disk = disk
        self._locks = [threading.Lock() for _ in range(_LOCKS)]
        self._making_folder = threading.Lock()
        self._durable_folders = {""}
        self._folder_users: Counter[str] = Counter()
        self._stuck_drafts: set[str] = set()
        self.failed_write: FailedWrite | None = None
        """The last write that the disk refused, until a test write like it succeeds."""
        try:
            stored = self._read_identity()
        except OSError as error:
            raise SettingsError(
                f"Cannot read {disk.root / IDENTITY_FILE}: {error.strerror}. Make it readable, or "
                "start a blank node under the same name with --init and run: decastore repair"
            ) from None
        if stored is None:
            self._format(name, cluster, init)
        else:
            self.identity = parse_identity(stored, disk.root)
            self._stored_identity = stored
        if cluster not in (None, self.identity.cluster):
            raise SettingsError(
                f"{disk.root} holds chunks of cluster {self.identity.cluster}, not {cluster}. "
                "A node cannot change clusters: drain it, then start a blank one with --init."
            )
        self.name = name or self.identity.name
        self._charter_format = 1
        self.charter = self._read_charter()
        self._clear_drafts()

    def join(self, charter: Charter) -> None:
        """Records the store that this node belongs to.

        A node that has held shards cannot change stores, and raises Conflict.
        """
        self.require_present()
        if self.identity.store != charter.id:
            if any(map(PREFIX_FOLDER.fullmatch, self.names("shards"))):
                raise Conflict(f"{self.disk.root} holds data of store {self.identity.store}.")
            self._write_identity(msgspec.structs.replace(self.identity, store=charter.id))
        with self.locked(_CHARTER):
            self._write_charter(charter, 1)

    def mark_as_format_2(self) -> None:
        """Raises the charter's format version, so that the first release refuses this folder.

        That release would take the seals of format 2 for damaged ones.
        """
        with self.locked(_CHARTER):
            if self.charter and self._charter_format < 2:
                self._write_charter(self.charter, 2)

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
        """Locks the file of this name against other threads.

        Names share a fixed set of locks, so taking a second one inside the block could deadlock.
        """
        with self._locks[hash(name) % _LOCKS]:
            self.require_present()
            yield

    @contextmanager
    def reading(self, path: str) -> Iterator[File]:
        """Open a file for reading, and try again if that fails with EIO."""
        with ExitStack() as stack:
            yield retrying(lambda: stack.enter_context(self.disk.open(path)))

    def names(self, folder: str) -> list[str]:
        """The sorted names in a folder; empty if it does not exist.

        Raises OSError if unreadable.
        """
        try:
            return retrying(lambda: self.disk.names(folder))
        except ABSENT:
            return []

    def has(self, path: str) -> bool:
        """Whether the name exists, even if it cannot be opened. Raises OSError if unknown."""
        folder, _, name = path.rpartition("/")
        return name in self.names(folder)

    def remove(self, path: str) -> None:
        folder = path.rpartition("/")[0]
        with self.keeping(folder):
            try:
                self.disk.remove(path)
            except IsADirectoryError:
                self._move_stray(path)
            with suppress(FileNotFoundError):  # The file was gone, and its folder has been pruned.
                self.disk.sync_folder(folder)

    @contextmanager
    def keeping(self, folder: str) -> Iterator[None]:
        """Keeps `prune` from removing a folder, though it may be empty for a moment."""
        with self._making_folder:
            self._folder_users[folder] += 1
        try:
            yield
        finally:
            with self._making_folder:
                self._folder_users[folder] -= 1

    def prune(self, area: str) -> None:
        """Removes the area's empty subfolders. Each takes a block, and there can be 256."""
        self.require_present()
        for prefix in filter(PREFIX_FOLDER.fullmatch, self.names(area)):
            with self._making_folder, suppress(OSError):
                if not self._folder_users[folder := f"{area}/{prefix}"]:
                    self.disk.remove_folder(folder)
                    self._durable_folders.discard(folder)

    def rename(self, source: str, target: str) -> None:
        """Replaces `target`, even if a folder has taken its name.

        The caller must sync the folder.
        """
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
        with self.noting_failure(folder, sum(map(len, pieces))), self.keeping(folder):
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
                self._discard_draft(draft)
                raise
            self.disk.sync_folder(folder)

    def test_write(self) -> None:
        """Finds out whether the disk takes writes, and updates `failed_write`. Leaves no file.

        After a failure it repeats a write of the same size in the same folder. Otherwise it creates
        a file in each top folder, and writes and syncs one small block.
        """
        self.require_present()
        for draft in sorted(self._stuck_drafts):
            self._discard_draft(draft)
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
            with self.noting_failure(folder, _PROBE_BYTES):
                self.make_folder(folder)
                with self.disk.open(path, create=True) as file:
                    self.disk.remove(path)  # At once, so that a crash hardly ever leaves it.
                    if folder == _DRAFTS or _DRAFTS not in present:
                        file.write([bytes(_PROBE_BYTES)])
                        file.sync()

    def make_folder(self, folder: str) -> None:
        """Creates a folder and its parents durably.

        A folder that already exists may have been created just before a crash and never synced, so
        its parent is synced too, the first time that this process uses it.
        """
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
    def noting_failure(self, folder: str, size_bytes: int) -> Iterator[None]:
        """Sets `failed_write` if the block fails because of the disk."""
        try:
            yield
        except OSError as error:
            self._durable_folders = {""}  # The cause may be that someone removed a folder.
            if not is_shortage(error):
                # A copy of the error, since its traceback would keep the data in memory.
                cause = OSError(error.errno, error.strerror)
                self.failed_write = FailedWrite(folder, size_bytes, cause)
            raise

    def _move_stray(self, path: str) -> None:
        """Renames a folder that is where a file belongs, or the reverse.

        The node did not create it, so it does not delete it.
        """
        aside = f"{path}.stray-{ids.random_hex(4)}"
        self.disk.rename(path, aside)
        log.warning("%s was in the way, and is now %s", self.disk.root / path, aside)

    def _clear_drafts(self) -> None:
        """Removes the drafts that a crash left. One that cannot be removed does no harm."""
        with suppress(OSError):
            for draft in self.names(_DRAFTS):
                if error := self._discard_draft(f"{_DRAFTS}/{draft}"):
                    path = self.disk.root / _DRAFTS / draft
                    log.warning("Leaving %s where it is: %s", path, error.strerror)

    def _discard_draft(self, draft: str) -> OSError | None:
        """If the disk refuses, the error is returned and the next test write tries again."""
        try:
            self.disk.remove(draft)
        except OSError as error:
            self._stuck_drafts.add(draft)
            return error
        self._stuck_drafts.discard(draft)
        return None

    def _format(self, name: str | None, cluster: str | None, init: bool) -> None:
        root = self.disk.root
        if set(self.disk.names("")) - _ALLOWED_IN_A_BLANK_FOLDER:
            raise SettingsError(
                f"{root} has files but no {IDENTITY_FILE}, so it is not a node's data folder. "
                "Nothing was touched. Give an empty folder."
            )
        if not init:
            raise blank_folder_error(self.disk)
        if name is None or cluster is None:
            raise SettingsError("A new node needs a name and a cluster. Pass --name and --cluster.")
        self._write_identity(NodeIdentity(FOLDER_FORMAT, ids.random_hex(8), name, cluster, None))

    def _write_identity(self, identity: NodeIdentity) -> None:
        stored = encode_identity(identity)
        self.write(IDENTITY_FILE, [stored])
        self.identity, self._stored_identity = identity, stored

    def _write_charter(self, charter: Charter, form: int) -> None:
        self.write(_CHARTER, [_CHARTER_ENVELOPE.wrap(charter, form)])
        self.charter, self._charter_format = charter, form

    def _read_charter(self) -> Charter | None:
        """None if it is missing or damaged. The next heartbeat then brings it again."""
        with suppress(OSError, CorruptData), self.disk.open(_CHARTER) as file:
            stored = file.read(0, MAX_SHARD_HEADER_BYTES)
            charter = _CHARTER_ENVELOPE.unwrap(stored, Charter)
            if charter.id == self.identity.store:
                self._charter_format = _CHARTER_ENVELOPE.version_of(stored)
                return charter
        return None

    def _read_identity(self) -> bytes | None:
        try:
            with self.reading(IDENTITY_FILE) as file:
                return retrying(lambda: file.read(0, _MAX_IDENTITY_BYTES))
        except FileNotFoundError:
            return None


def blank_folder_error(disk: Disk) -> SettingsError:
    return SettingsError(
        f"{disk.root} is empty or missing. If this node had data, its disk is probably not "
        "mounted. If it is a new node, start it once with --init."
    )
