"""The engine for a large catalog: one table in PostgreSQL, which several coordinators can share.

Gets that are made together share a statement, and commits that are made together share a
transaction and its sync. `postgres_sql` says why both are linearizable.

A read whose connection breaks is repeated. A write is sent once: if its answer is lost, it may have
been applied, and a second attempt could then report that its expectations did not hold. So it
raises Unreachable, and the client repeats its call, which finds out what happened.
"""

import asyncio
import math
from collections.abc import AsyncGenerator, AsyncIterator, Iterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path

import asyncpg

from decastore_coordinator.catalog import postgres_sql as sql
from decastore_coordinator.catalog.engine import (
    ABSENT,
    SNAPSHOT_PAGE_ENTRIES,
    Change,
    EngineHealth,
    Entry,
    check_read_size,
)
from decastore_coordinator.catalog.postgres_batches import Batcher
from decastore_coordinator.catalog.postgres_errors import DISK_FULL, Disconnected, Misconfigured
from decastore_coordinator.catalog.postgres_sessions import Connector, Pool
from decastore_coordinator.catalog.postgres_url import PostgresUrl
from decastore_protocol.errors import InvalidRequest, NoSpace, SettingsError, Unreachable
from decastore_protocol.limits import KIB, MIB

MAX_READ_SESSIONS = 4
MAX_SNAPSHOT_SESSIONS = 2
MAX_BATCH_KEYS = 1024
MAX_BATCH_BYTES = 4 * MIB
OPERATION_BYTES = 2 * KIB
"""What an operation adds to a batch besides its value, so that small ones are limited too."""
DEADLINE_S = 12.0
"""For a whole operation, with its waits for a turn and for a connection."""
HEALTH_DEADLINE_S = 3.0
FULL_FOR_S = 10.0
"""New objects are refused for this long after the disk was found full."""


class PostgresEngine:
    def __init__(self, url: PostgresUrl, password_file: Path | None = None) -> None:
        connector = Connector(url, password_file)
        self._readers = Pool(connector, MAX_READ_SESSIONS)
        self._writer = Pool(connector, 1)
        self._snapshots = Pool(connector, MAX_SNAPSHOT_SESSIONS)
        self._gets = Batcher(self._get_batch, MAX_BATCH_KEYS)
        self._commits = Batcher(self._commit_batch, MAX_BATCH_BYTES)
        self._clock = asyncio.get_running_loop().time
        self._full_until = -math.inf

    async def check(self) -> None:
        """For start-up. Raises SettingsError if waiting will not help, or Unreachable if it may."""
        try:
            await self.get(b"")
        except Misconfigured as error:
            raise SettingsError(str(error)) from None

    async def get(self, key: bytes) -> Entry | None:
        return (await self.get_many([key]))[0]

    async def get_many(self, keys: Sequence[bytes]) -> list[Entry | None]:
        check_read_size(keys)
        async with _deadline(DEADLINE_S):
            return await self._gets.ask(keys, len(keys))

    async def scan(self, start: bytes, end: bytes, limit: int) -> list[Entry]:
        async with _deadline(DEADLINE_S):
            return await self._read(sql.SCAN, start, end, limit)

    async def commit(self, change: Change) -> bool:
        if not change.writes:
            entries = await self.get_many(list(change.expected))
            revisions = [entry.revision if entry else ABSENT for entry in entries]
            return revisions == list(change.expected.values())
        # The server would refuse the whole batch, and with it the changes of other callers.
        if (key_bytes := max(map(len, change.writes))) > sql.MAX_KEY_BYTES:
            raise InvalidRequest(
                f"A catalog key of {key_bytes} bytes is over the limit of {sql.MAX_KEY_BYTES}."
            )
        size_bytes = OPERATION_BYTES * (len(change.expected) + len(change.writes))
        size_bytes += sum(len(value or b"") for value in change.writes.values())
        async with _deadline(DEADLINE_S):
            return await self._commits.ask(change, size_bytes)

    async def snapshot(self) -> AsyncGenerator[list[Entry], None]:
        """Reads every page in one transaction, which holds up no writer."""
        if self._snapshots.is_exhausted:
            raise Unreachable(
                f"This coordinator is making {MAX_SNAPSHOT_SESSIONS} backups already. Wait for one."
            )
        async with AsyncExitStack() as stack:
            async with _deadline(DEADLINE_S):
                session = await stack.enter_async_context(self._snapshots.session())
            stack.callback(session.close)  # That ends the transaction too.
            await session.execute(sql.BEGIN_SNAPSHOT)
            start = b""
            while rows := await session.fetch(sql.SNAPSHOT_PAGE, start, SNAPSHOT_PAGE_ENTRIES):
                yield [Entry(*row) for row in rows]
                start = rows[-1]["key"] + b"\0"

    async def require_room(self) -> None:
        """PostgreSQL does not tell how much space is free, so this goes by the latest refusal."""
        if self._is_full:
            raise NoSpace(DISK_FULL)

    async def health(self) -> EngineHealth:
        try:
            async with _deadline(HEALTH_DEADLINE_S), self._readers.session() as session:
                [found] = await session.fetch(sql.HEALTH)
        except (Unreachable, NoSpace) as error:
            return EngineHealth(warnings=(str(error),), database="PostgreSQL")
        standby = "a synchronous standby" if found["is_synchronous"] else "no synchronous standby"
        return EngineHealth(
            warnings=tuple(self._warnings(found)),
            database=f"PostgreSQL {found['version']} at {session.address}, with {standby}",
        )

    async def close(self) -> None:
        for pool in (self._readers, self._writer, self._snapshots):
            pool.close()
        await self._gets.close()
        await self._commits.close()

    @property
    def _is_full(self) -> bool:
        return self._clock() < self._full_until

    def _warnings(self, found: asyncpg.Record) -> Iterator[str]:
        if self._is_full:
            yield DISK_FULL
        if not found["fsync"]:
            yield "PostgreSQL has fsync off, so a power cut can ruin the catalog. Turn it on."
        if not found["autovacuum"]:
            yield "PostgreSQL has autovacuum off, so the catalog grows and slows down. Turn it on."
        if found["is_synchronous"] and not found["standbys"]:
            yield (
                "PostgreSQL's synchronous standby is not connected, so no change can be "
                "committed. Start it, or take it out of synchronous_standby_names."
            )

    async def _read(self, statement: str, *arguments: object) -> list[Entry]:
        async def attempt() -> list[Entry]:
            async with self._readers.session() as session:
                return [Entry(*row) for row in await session.fetch(statement, *arguments)]

        with suppress(Disconnected):
            return await attempt()
        return await attempt()

    async def _get_batch(self, requests: list[Sequence[bytes]]) -> list[list[Entry | None]]:
        wanted = list({key for keys in requests for key in keys})
        found = {entry.key: entry for entry in await self._read(sql.GET, wanted)}
        return [[found.get(key) for key in keys] for keys in requests]

    async def _commit_batch(self, changes: list[Change]) -> list[bool]:
        try:
            async with self._writer.session() as session:
                [row] = await session.fetch(sql.APPLY_CHANGES, *sql.arguments_for(changes))
        except NoSpace:
            self._full_until = self._clock() + FULL_FOR_S
            raise
        return list(row["applied"])


@asynccontextmanager
async def _deadline(timeout_s: float) -> AsyncIterator[None]:
    try:
        async with asyncio.timeout(timeout_s):
            yield
    except TimeoutError:
        raise Unreachable(
            f"PostgreSQL did not answer in {timeout_s:g} s. Check the server and the network."
        ) from None
