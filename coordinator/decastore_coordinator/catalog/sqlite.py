"""The embedded engine: one SQLite file, used by one coordinator."""

import asyncio
import os
import shutil
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from decastore_coordinator.catalog.engine import ABSENT, Change, Entry
from decastore_protocol.errors import NoSpace, SettingsError, Unreachable
from decastore_protocol.limits import MIB

T = TypeVar("T")

RESERVE_BYTES = 8 * MIB
"""Held in a file of its own, and given up when the disk fills, so that deleting still works."""

_SETUP = """
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA journal_mode = WAL;
PRAGMA synchronous = FULL;
PRAGMA fullfsync = ON;
CREATE TABLE IF NOT EXISTS entries (
    key BLOB PRIMARY KEY, value BLOB NOT NULL, revision INTEGER NOT NULL
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS clock AS SELECT 0 AS revision;
"""


class SqliteEngine:
    def __init__(self, path: Path) -> None:
        self._reserve = path.with_suffix(".reserve")
        self._reserved = self._reserve.exists() and self._reserve.stat().st_size == RESERVE_BYTES
        self._thread = ThreadPoolExecutor(1, "catalog")
        try:
            self._db = sqlite3.connect(
                path, timeout=0, isolation_level=None, check_same_thread=False
            )
            self._db.executescript(_SETUP)
            self._revision: int = self._db.execute("SELECT revision FROM clock").fetchone()[0]
        except sqlite3.Error as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise SettingsError(
                    f"Another coordinator is using {path}. Stop it first."
                ) from None
            raise SettingsError(f"Cannot open the catalog {path}: {error}.") from None

    async def get(self, key: bytes) -> Entry | None:
        entries = await self.scan(key, key + b"\0", 1)
        return entries[0] if entries else None

    async def scan(self, start: bytes, end: bytes, limit: int) -> list[Entry]:
        query = "SELECT * FROM entries WHERE key >= ? AND key < ? ORDER BY key LIMIT ?"
        return await self._run(
            lambda: [Entry(*row) for row in self._db.execute(query, (start, end, limit))]
        )

    async def commit(self, change: Change) -> bool:
        try:
            return await self._run(lambda: self._apply(change))
        except NoSpace:
            self._reserved = False
            self._reserve.unlink(missing_ok=True)
            return await self._run(lambda: self._apply(change))

    async def require_room(self) -> None:
        if not self._reserved and not await self._run(self._make_reserve):
            raise NoSpace(
                "The catalog's disk is full, so it takes no new object. Reading and deleting "
                "still work. Free some space on it."
            )

    async def close(self) -> None:
        await self._run(self._db.close)
        self._thread.shutdown()

    def _make_reserve(self) -> bool:
        with suppress(OSError):
            if (
                not self._reserved
                and shutil.disk_usage(self._reserve.parent).free > 2 * RESERVE_BYTES
            ):
                self._reserve.write_bytes(
                    os.urandom(RESERVE_BYTES)
                )  # Zeros could be compressed away.
                self._reserved = True
        return self._reserved

    def _apply(self, change: Change) -> bool:
        for key, expected in change.expected.items():
            row = self._db.execute("SELECT revision FROM entries WHERE key = ?", (key,)).fetchone()
            if (row[0] if row else ABSENT) != expected:
                return False
        if change.writes:
            self._revision += 1
            with self._db:
                self._db.execute("BEGIN")
                self._db.execute("UPDATE clock SET revision = ?", (self._revision,))
                for key, value in change.writes.items():
                    if value is None:
                        self._db.execute("DELETE FROM entries WHERE key = ?", (key,))
                    else:
                        self._db.execute(
                            "REPLACE INTO entries VALUES (?, ?, ?)", (key, value, self._revision)
                        )
        return True

    async def _run(self, work: Callable[[], T]) -> T:
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, work)
        except sqlite3.DatabaseError as error:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL:
                raise NoSpace(
                    "The catalog's disk is full, and nothing was changed. Free some space on it."
                ) from None
            raise Unreachable(f"The catalog cannot be used: {error}.") from None
