"""Typed access to an engine: tables of records, and optimistic transactions over them."""

import asyncio
import random
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

from decastore_coordinator.catalog.engine import (
    ABSENT,
    MAX_TRANSACTION_OPERATIONS,
    Change,
    Engine,
    Entry,
)
from decastore_protocol.errors import DecastoreError, Unreachable
from decastore_protocol.formats.encoding import R, decode, encode

T = TypeVar("T")

MAX_TRANSACTION_ATTEMPTS = 50
MAX_BACKOFF_S = 0.1
SCAN_PAGE_ITEMS = 256

_PAST_ANY_TEXT = b"\xff"  # No UTF-8 text has this byte.


@dataclass(frozen=True)
class Table(Generic[R]):
    name: str
    kind: type[R]

    def key(self, name: str) -> bytes:
        return f"{self.name}/{name}".encode()


class Reader(Protocol):
    async def get(self, table: Table[R], name: str) -> R | None: ...

    async def first_name(self, table: Table[Any], prefix: str) -> str | None:
        """The first name in the table that has this prefix."""


class Transaction:
    """An optimistic transaction. Its writes are applied only if nothing that it read has changed.

    Writes are held back until the commit. `get` sees them, and `first_name` does not.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._fetched: dict[bytes, Entry | None] = {}
        self.expected: dict[bytes, int] = {}
        self.writes: dict[bytes, bytes | None] = {}

    async def get(self, table: Table[R], name: str) -> R | None:
        if (key := table.key(name)) in self.writes:
            value = self.writes[key]
            return None if value is None else decode(value, table.kind)
        if key not in self._fetched:
            self._fetched[key] = await self._engine.get(key)
        entry = self._fetched[key]
        self.expected.setdefault(key, entry.revision if entry else ABSENT)
        return decode(entry.value, table.kind) if entry else None

    async def prefetch(self, keys: Iterable[bytes]) -> None:
        """Reads keys in one round trip. The transaction depends only on those that it then gets."""
        if wanted := [key for key in dict.fromkeys(keys) if key not in self._fetched]:
            self._fetched |= zip(wanted, await self._engine.get_many(wanted), strict=True)

    async def first_name(self, table: Table[Any], prefix: str) -> str | None:
        """The transaction depends on the record that is found, but not on there being none."""
        start = table.key(prefix)
        for entry in await self._engine.scan(start, start + _PAST_ANY_TEXT, 1):
            self.expected.setdefault(entry.key, entry.revision)
            return entry.key.removeprefix(table.key("")).decode()
        return None

    async def first(self, table: Table[R], prefix: str) -> R | None:
        """The first record under a prefix, counting this transaction's own writes.

        The transaction does not depend on it. Read a record first that every writer there changes.
        """
        start = table.key(prefix)
        own = {key: value for key, value in self.writes.items() if key.startswith(start)}
        stored = await self._engine.scan(start, start + _PAST_ANY_TEXT, len(own) + 1)
        merged = {entry.key: entry.value for entry in stored} | own
        values = (value for _, value in sorted(merged.items()) if value is not None)
        return next((decode(value, table.kind) for value in values), None)

    def put(self, table: Table[R], name: str, record: R) -> None:
        self.writes[table.key(name)] = encode(record)

    def delete(self, table: Table[Any], name: str) -> None:
        self.writes[table.key(name)] = None


class Catalog:
    def __init__(self, engine: Engine) -> None:
        self.engine = engine

    async def get(self, table: Table[R], name: str) -> R | None:
        entry = await self.engine.get(table.key(name))
        return decode(entry.value, table.kind) if entry else None

    async def get_many(self, table: Table[R], names: Sequence[str]) -> list[R | None]:
        """Reads in pages, so the records need not have been true together."""
        entries: list[Entry | None] = []
        for start in range(0, len(names), MAX_TRANSACTION_OPERATIONS):
            page = names[start : start + MAX_TRANSACTION_OPERATIONS]
            entries += await self.engine.get_many([table.key(name) for name in page])
        return [decode(entry.value, table.kind) if entry else None for entry in entries]

    async def first_name(self, table: Table[Any], prefix: str) -> str | None:
        return next((name for name, _ in await self.page(table, 1, prefix)), None)

    async def put(self, table: Table[R], name: str, record: R) -> None:
        await self.engine.commit(Change({}, {table.key(name): encode(record)}))

    async def create(
        self, table: Table[R], name: str, record: R, unless_in: Iterable[Table[Any]]
    ) -> None:
        """Writes a record. Does nothing if one of the tables `unless_in` already has that name."""
        absent = {other.key(name): ABSENT for other in unless_in}
        await self.engine.commit(Change(absent, {table.key(name): encode(record)}))

    async def delete(self, table: Table[Any], name: str) -> None:
        """Deletes the record as it is now. A request that is delayed cannot delete a later one."""

        async def attempt(transaction: Transaction) -> None:
            if await transaction.get(table, name) is not None:
                transaction.delete(table, name)

        await self.transact(attempt)

    async def revisions(self, table: Table[Any], prefix: str) -> dict[bytes, int]:
        """The first keys under a prefix, as many as one transaction takes, with their revisions."""
        start = table.key(prefix)
        entries = await self.engine.scan(start, start + _PAST_ANY_TEXT, MAX_TRANSACTION_OPERATIONS)
        return {entry.key: entry.revision for entry in entries}

    async def delete_unchanged(self, revisions: Mapping[bytes, int]) -> None:
        """Deletes the keys that `revisions` returned, unless any of them has been written since."""
        await self.engine.commit(Change(revisions, dict.fromkeys(revisions)))

    async def clear(self, table: Table[Any], prefix: str) -> None:
        """Deletes every record under a prefix.

        Use it only if nothing will be written there again.
        """
        while page := await self.page(table, MAX_TRANSACTION_OPERATIONS, prefix):
            await self.engine.commit(Change({}, {table.key(name): None for name, _ in page}))

    async def page(
        self, table: Table[R], limit: int, prefix: str = "", after: str = "", skip: bool = False
    ) -> list[tuple[str, R]]:
        """Records whose names have `prefix` and follow `after`.

        With `skip`, names that begin with `after` are passed over as well.
        """
        start = table.key(prefix)
        end = start + _PAST_ANY_TEXT
        if after:
            start = max(start, table.key(after) + (_PAST_ANY_TEXT if skip else b"\0"))
        entries = await self.engine.scan(start, end, limit) if start < end else []
        cut = len(table.key(""))
        return [(entry.key[cut:].decode(), decode(entry.value, table.kind)) for entry in entries]

    async def walk(
        self, table: Table[R], prefix: str = "", after: str = ""
    ) -> AsyncIterator[tuple[str, R]]:
        """Yields all records whose names have `prefix` and follow `after`.

        It reads page by page, so it is not a snapshot.
        """
        while True:
            page = await self.page(table, SCAN_PAGE_ITEMS, prefix, after)
            for item in page:
                yield item
            if len(page) < SCAN_PAGE_ITEMS:
                return
            after = page[-1][0]

    async def transact(self, attempt: Callable[[Transaction], Awaitable[T]]) -> T:
        """Runs `attempt` and commits its writes, starting again if anything that it read changed.

        An error that `attempt` raises is checked in the same way, so a caller is never refused
        because of reads that were not true together. `attempt` must be safe to run more than once.
        """
        for number in range(MAX_TRANSACTION_ATTEMPTS):
            transaction = Transaction(self.engine)
            try:
                result = await attempt(transaction)
            except DecastoreError as refusal:
                if isinstance(refusal, Unreachable) or await self._commit(transaction, {}):
                    raise
            else:
                if await self._commit(transaction, transaction.writes):
                    return result
            await asyncio.sleep(random.uniform(0, min(MAX_BACKOFF_S, 0.001 * 2**number)))
        raise Unreachable("Too many writers are changing the same record. Try again.")

    async def _commit(self, transaction: Transaction, writes: dict[bytes, bytes | None]) -> bool:
        """Commits `writes` if the reads are still valid. A single read alone needs no check."""
        if not writes and len(transaction.expected) <= 1:
            return True
        return await self.engine.commit(Change(transaction.expected, writes))
