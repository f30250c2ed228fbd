"""The embedded engine: one SQLite file, used by one coordinator.

Work that arrives while the disk is busy is done together in the next batch, under one sync.
"""

import asyncio
import os
import shutil
import sqlite3
import tempfile
from collections.abc import AsyncGenerator, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from decastore_coordinator.catalog.engine import (
    ABSENT,
    SNAPSHOT_PAGE_ENTRIES,
    Change,
    EngineHealth,
    Entry,
    check_read_size,
)
from decastore_protocol.config.units import format_size
from decastore_protocol.errors import DecastoreError, NoSpace, SettingsError, Unreachable
from decastore_protocol.limits import MIB

T = TypeVar("T")

RESERVE_BYTES = 8 * MIB
"""The size of a spare file, which is removed when the disk fills so that deletes still work."""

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
_SCAN = "SELECT * FROM entries WHERE key >= ? AND key < ? ORDER BY key LIMIT ?"


@dataclass
class _Job:
    work: Callable[[], Any]
    writes: bool
    done: asyncio.Future[Any]
    outcome: Any = None


class SqliteEngine:
    def __init__(self, path: Path) -> None:
        self._reserve = path.with_suffix(".reserve")
        self._reserved = self._reserve.exists() and self._reserve.stat().st_size == RESERVE_BYTES
        self._thread = ThreadPoolExecutor(1, "catalog")
        self._waiting: list[_Job] = []
        self._busy = False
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
            raise SettingsError(
                f"Cannot open the catalog {path}: {error}. If it is damaged, move it aside, start "
                "again, and run: decastore catalog rebuild"
            ) from None

    async def get(self, key: bytes) -> Entry | None:
        return (await self.get_many([key]))[0]

    async def get_many(self, keys: Sequence[bytes]) -> list[Entry | None]:
        check_read_size(keys)
        if self._busy:
            return await self._run(lambda: [self._find(key) for key in keys])
        try:
            # A look-up takes much less time than a trip to the thread.
            return [self._find(key) for key in keys]
        except sqlite3.Error as error:
            raise _translated(error) from None

    async def scan(self, start: bytes, end: bytes, limit: int) -> list[Entry]:
        return await self._run(
            lambda: [Entry(*row) for row in self._db.execute(_SCAN, (start, end, limit))]
        )

    async def commit(self, change: Change) -> bool:
        try:
            return await self._run(lambda: self._apply(change), writes=bool(change.writes))
        except NoSpace:
            self._reserved = False
            self._reserve.unlink(missing_ok=True)
            return await self._run(lambda: self._apply(change), writes=True)

    async def snapshot(self) -> AsyncGenerator[list[Entry], None]:
        """Copies the database to a temporary file and reads that. Other work waits for the copy."""
        with (
            tempfile.TemporaryDirectory(prefix="snapshot-", dir=self._reserve.parent) as folder,
            closing(sqlite3.connect(Path(folder, "copy"), check_same_thread=False)) as copy,
        ):
            copy.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")
            await self._run(lambda: self._db.backup(copy))
            rows = copy.execute("SELECT * FROM entries ORDER BY key")
            while page := rows.fetchmany(SNAPSHOT_PAGE_ENTRIES):
                yield [Entry(*row) for row in page]

    async def require_room(self) -> None:
        if not self._reserved and not await self._run(self._make_reserve):
            raise NoSpace(
                "The catalog's disk is full, so it takes no new object. Reading and deleting "
                "still work. Free some space on it."
            )

    async def health(self) -> EngineHealth:
        with suppress(OSError):
            free_bytes = shutil.disk_usage(self._reserve.parent).free
            needed_bytes = RESERVE_BYTES if self._reserved else 2 * RESERVE_BYTES
            if free_bytes <= needed_bytes:
                warning = (
                    f"The catalog's disk is full: {format_size(free_bytes)} are free. New objects "
                    f"need room on it. Free some space on the disk of {self._reserve.parent}."
                )
                return EngineHealth(warnings=(warning,))
        return EngineHealth()

    async def close(self) -> None:
        await self._run(self._db.close)
        self._thread.shutdown()

    def _make_reserve(self) -> bool:
        with suppress(OSError):
            room = shutil.disk_usage(self._reserve.parent).free > 2 * RESERVE_BYTES
            if room and not self._reserved:
                self._reserve.write_bytes(os.urandom(RESERVE_BYTES))  # Zeros could be compressed.
                self._reserved = True
        return self._reserved

    def _find(self, key: bytes) -> Entry | None:
        row = self._db.execute("SELECT * FROM entries WHERE key = ?", (key,)).fetchone()
        return Entry(*row) if row else None

    def _apply(self, change: Change) -> bool:
        for key, expected in change.expected.items():
            entry = self._find(key)
            if (entry.revision if entry else ABSENT) != expected:
                return False
        self._revision += 1
        for key, value in change.writes.items():
            if value is None:
                self._db.execute("DELETE FROM entries WHERE key = ?", (key,))
            else:
                self._db.execute(
                    "REPLACE INTO entries VALUES (?, ?, ?)", (key, value, self._revision)
                )
        return True

    async def _run(self, work: Callable[[], T], *, writes: bool = False) -> T:
        done: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._waiting.append(_Job(work, writes, done))
        if not self._busy:
            self._start_batch()
        return await done

    def _start_batch(self) -> None:
        batch, self._waiting, self._busy = self._waiting, [], True

        def deliver(running: asyncio.Future[None]) -> None:
            self._busy = False
            for job in (job for job in batch if not job.done.done()):
                if isinstance(outcome := running.exception() or job.outcome, BaseException):
                    job.done.set_exception(outcome)
                else:
                    job.done.set_result(outcome)
            if self._waiting:
                self._start_batch()

        asyncio.get_running_loop().run_in_executor(
            self._thread, self._work, batch
        ).add_done_callback(deliver)

    def _work(self, batch: list[_Job]) -> None:
        """Runs a batch in the engine's thread, with all of its writes in one transaction.

        Reads go first, so that none sees a write which then fails to reach the disk.
        """
        for job in (job for job in batch if not job.writes):
            try:
                job.outcome = job.work()
            except sqlite3.Error as error:
                job.outcome = _translated(error)
        if writers := [job for job in batch if job.writes]:
            try:
                with self._db:
                    self._db.execute("BEGIN")
                    for job in writers:
                        job.outcome = job.work()
                    self._db.execute("UPDATE clock SET revision = ?", (self._revision,))
            except sqlite3.Error as error:
                for job in writers:
                    job.outcome = _translated(error)


def _translated(error: sqlite3.Error) -> DecastoreError:
    if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL:
        return NoSpace(
            "The catalog's disk is full, and nothing was changed. Free some space on it."
        )
    return Unreachable(f"The catalog cannot be used: {error}.")
