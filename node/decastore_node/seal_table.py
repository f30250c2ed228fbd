"""The seals of packed objects: rows of one SQLite file, so that a thousand cost one sync.

A file for each would take more room than the objects do. A row holds the bytes that such a file
would, checksum included, and deflated. Every method blocks on the disk, and is thread-safe.

The file is opened for each operation, so a disk that is unmounted or swapped is never written to
through an old handle. If SQLite finds it malformed, it is set aside and its readable rows are
copied to a new one. The lost seals are then missing, as if their files had been deleted: the other
clusters have them, and a scrub sends them again.

Every change needs room for SQLite's journal. So that deletes work on a full disk, a small reserve
file is given up then, and they are made row by row.
"""

import errno
import logging
import os
import sqlite3
import threading
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from decastore_node.disk_errors import ABSENT, is_full
from decastore_node.folder import DataFolder
from decastore_node.seal_files import ENVELOPE, adds_to, parse_seal
from decastore_protocol.api.node import FoundSeal, PutSeal, SealName
from decastore_protocol.limits import KIB, MAX_REQUEST_BYTES

log = logging.getLogger(__name__)

T = TypeVar("T")
Item = TypeVar("Item")

TABLE_FILE = "seals.sqlite"

_DAMAGED_FILE = f"{TABLE_FILE}.damaged"
_RESERVE_FILE = "seals.reserve"
_RESERVE_BYTES = 64 * KIB
_ID_BYTES = 16
# Words and not a flag, so that no flipped bit can turn a seal into a tombstone.
_SEALED, _DELETED = "sealed", "deleted"
_CREATE = """
CREATE TABLE IF NOT EXISTS seals (
    version BLOB PRIMARY KEY, state TEXT, pack BLOB, record BLOB
) WITHOUT ROWID
"""
_PRESET = (
    b"\xa8profiles\xaaattributes\xa4etag\xaccontent-type\xa8metadata\xa5mtime\xa4mode"
    b"DECASEAL\x00\x02\x00\x00\x00\x00\xa5store\xd9 \xa8manifest\xa6bucket\xa3key\xa7version\xd9 "
    b"\xa5parts\x91\x83\xa6number\x00\xaasize_bytes\xa7profile\xd9 \xaccommitted_at\xcb"
    b"\xa8sequence\xcf\xa7extents\x91\x85\xa4blob\xd9 \xa4part\xa6offset\xa8checksum\xc4\x10"
    b"\xaageneration\xcf"
)
"""Deflate's preset dictionary: the text that all seals share. It is part of the format."""
_WINDOW_BITS = -10  # Raw deflate with a window of 1 KiB, which is quick to set up.
_MALFORMED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
_ERRNOS = {sqlite3.SQLITE_FULL: errno.ENOSPC, sqlite3.SQLITE_READONLY: errno.EROFS}


class SealTable:
    def __init__(self, folder: DataFolder) -> None:
        self._folder = folder
        self._lock = threading.Lock()
        self._has_reserve = False

    def put(self, orders: Sequence[PutSeal]) -> None:
        """A seal replaces only one of a lower generation, and never a tombstone."""

        def work(some: Sequence[PutSeal], table: sqlite3.Connection) -> None:
            for order in some:
                seal, manifest = order.seal, order.seal.manifest
                found = self._find(table, manifest.version)
                key = bytes.fromhex(manifest.version)
                if adds_to(found, seal) and (order.deleted or found.state != "deleted"):
                    state, pack = _DELETED if order.deleted else _SEALED, manifest.blobs[0]
                    row = (key, state, bytes.fromhex(pack), _deflate(ENVELOPE.wrap(seal)))
                    table.execute("REPLACE INTO seals VALUES (?, ?, ?, ?)", row)
                elif order.deleted:
                    table.execute("UPDATE seals SET state = ? WHERE version = ?", (_DELETED, key))

        def store(some: Sequence[PutSeal]) -> None:
            self._use(partial(work, some), None, create=True)

        with self._folder.noting_failure("", 0):
            if all(order.deleted for order in orders):
                self._even_if_full(store, orders)
            else:
                self._make_reserve()
                store(orders)
            # A repeat changes nothing, but the first attempt may have died before its last sync.
            self._folder.disk.sync_folder("")

    def read(self, versions: Sequence[str]) -> list[FoundSeal]:
        absent = [FoundSeal("missing")] * len(versions)
        return self._use(lambda table: [self._find(table, each) for each in versions], absent)

    def names_pack(self, pack: str) -> bool:
        """Reads every row, which is fine for a question about an abandoned upload."""
        query, key = "SELECT 1 FROM seals WHERE pack = ? LIMIT 1", (bytes.fromhex(pack),)
        return self._use(lambda table: bool(table.execute(query, key).fetchone()), False)

    def bury(self, versions: Sequence[str]) -> None:
        def bury(some: Sequence[str]) -> None:
            statement = "UPDATE seals SET state = ? WHERE version = ? AND state IS NOT ?"
            rows = [(_DELETED, bytes.fromhex(version), _DELETED) for version in some]
            self._use(lambda table: table.executemany(statement, rows), None)

        self._even_if_full(bury, versions)

    def drop(self, names: Sequence[SealName]) -> int:
        """Removes seals or tombstones, and returns the bytes freed."""

        def work(some: Sequence[SealName], table: sqlite3.Connection) -> int:
            freed_bytes = 0
            for name in some:
                row = _row(table, name.version)
                if row and (row[0] == _DELETED.encode()) == name.deleted:
                    _delete(table, name.version)
                    freed_bytes += len(row[1] or b"")
            return freed_bytes

        return sum(self._even_if_full(lambda some: self._use(partial(work, some), 0), names))

    def drop_outdated(self, generations: Mapping[str, int]) -> None:
        def work(table: sqlite3.Connection) -> None:
            for version, generation in generations.items():
                found = self._find(table, version)
                sealed = found.seal if found.state == "sealed" else None
                if sealed and sealed.manifest.generation < generation:
                    _delete(table, version)

        self._use(work, None)

    def names_after(self, version: str, limit: int) -> list[SealName]:
        query = (
            "SELECT version, state IS ? FROM seals WHERE version > ? AND length(version) = ? "
            "ORDER BY version LIMIT ?"
        )
        asked = (_DELETED, bytes.fromhex(version), _ID_BYTES, limit)
        rows: list[Any] = self._use(lambda table: table.execute(query, asked).fetchall(), [])
        return [SealName(key.hex(), bool(deleted)) for key, deleted in rows]

    def _find(self, table: sqlite3.Connection, version: str) -> FoundSeal:
        if (row := _row(table, version)) is None:
            return FoundSeal("missing")
        seal = parse_seal(_inflate(row[1]), self._folder.identity.store, version)
        if row[0] == _DELETED.encode():
            return FoundSeal("deleted", seal)
        intact = seal and row[0] == _SEALED.encode()
        return FoundSeal("sealed", seal) if intact else FoundSeal("corrupt")

    def _even_if_full(
        self, change: Callable[[Sequence[Item]], T], items: Sequence[Item]
    ) -> list[T]:
        try:
            return [change(items)]
        except OSError as error:
            if not is_full(error):
                raise
        self._has_reserve = False
        self._folder.remove(_RESERVE_FILE)
        return [change([item]) for item in items]

    def _make_reserve(self) -> None:
        if not self._has_reserve:
            with self._folder.locked(_RESERVE_FILE):
                if not self._folder.has(_RESERVE_FILE):  # Zeros could be compressed away.
                    self._folder.write(_RESERVE_FILE, [os.urandom(_RESERVE_BYTES)])
            self._has_reserve = True

    def _use(
        self, work: Callable[[sqlite3.Connection], T], if_absent: T, *, create: bool = False
    ) -> T:
        """Runs `work` in one durable transaction. A fault of the disk is raised as OSError."""
        with self._lock:
            self._folder.require_present()
            try:
                try:
                    result = self._transact(work, create)
                except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
                    if _code_of(error) not in _MALFORMED:
                        raise
                    self._start_afresh(error)
                    result = self._transact(work, create)
            except ABSENT:
                result = if_absent
                if create:
                    raise
            except sqlite3.DatabaseError as error:
                number = _ERRNOS.get(_code_of(error), errno.EIO)
                raise OSError(number, os.strerror(number), TABLE_FILE) from error
            self._folder.require_present()
            return result

    def _transact(self, work: Callable[[sqlite3.Connection], T], create: bool) -> T:
        with self._folder.disk.database(TABLE_FILE, create=create) as table:
            table.text_factory = bytes  # Damaged text must not fail to decode.
            table.execute(_CREATE)
            return work(table)

    def _start_afresh(self, error: Exception) -> None:
        folder, rows = self._folder, list[Any]()
        log.warning("%s is damaged (%s); keeping it as %s", TABLE_FILE, error, _DAMAGED_FILE)
        folder.rename(TABLE_FILE, _DAMAGED_FILE)
        folder.disk.sync_folder("")
        # A scan stops at the first bad page, so read from both ends.
        for order in ("ASC", "DESC"):
            with (
                suppress(sqlite3.DatabaseError, UnicodeDecodeError),
                folder.disk.database(_DAMAGED_FILE, create=False) as damaged,
            ):
                rows.extend(damaged.execute(f"SELECT * FROM seals ORDER BY version {order}"))
        copy = "INSERT OR IGNORE INTO seals VALUES (?, ?, ?, ?)"
        self._transact(lambda table: table.executemany(copy, rows), create=True)


def _row(table: sqlite3.Connection, version: str) -> tuple[bytes | None, bytes | None] | None:
    query = "SELECT CAST(state AS BLOB), CAST(record AS BLOB) FROM seals WHERE version = ?"
    row: tuple[bytes, bytes] | None = table.execute(query, (bytes.fromhex(version),)).fetchone()
    return row


def _delete(table: sqlite3.Connection, version: str) -> None:
    table.execute("DELETE FROM seals WHERE version = ?", (bytes.fromhex(version),))


def _code_of(error: Exception) -> int:
    """SQLite's primary result code. An error message that is not UTF-8 quotes a damaged schema."""
    return getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF


def _deflate(data: bytes) -> bytes:
    deflater = zlib.compressobj(wbits=_WINDOW_BITS, memLevel=4, zdict=_PRESET)
    return deflater.compress(data) + deflater.flush()


def _inflate(data: bytes | None) -> bytes:
    """Empty if it is damaged."""
    try:
        inflater = zlib.decompressobj(_WINDOW_BITS, _PRESET)
        return inflater.decompress(data or b"", 2 * MAX_REQUEST_BYTES)
    except zlib.error:
        return b""
