"""The interface of a catalog engine: an ordered key-value store with compare-and-swap.

The limits on a transaction are etcd's. They apply to every engine, so that whatever works on SQLite
or PostgreSQL also works on etcd.
"""

from collections.abc import AsyncGenerator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from decastore_protocol.errors import InvalidRequest
from decastore_protocol.limits import KIB

MAX_TRANSACTION_OPERATIONS = 128
MAX_TRANSACTION_BYTES = 1400 * KIB  # 1.5 MiB, less room for the request's own framing.
SNAPSHOT_PAGE_ENTRIES = 256

ABSENT = 0
"""The revision of a key that does not exist."""


@dataclass(frozen=True)
class Entry:
    key: bytes
    value: bytes
    revision: int
    """Grows with every write to the key, even across a delete."""


@dataclass(frozen=True)
class Change:
    """An atomic write, which is made only if every key in `expected` is at that revision.

    A value of None in `writes` deletes the key.
    """

    expected: Mapping[bytes, int]
    writes: Mapping[bytes, bytes | None]

    def __post_init__(self) -> None:
        size_bytes = sum(map(len, self.expected))
        size_bytes += sum(len(key) + len(value or b"") for key, value in self.writes.items())
        operations = max(len(self.expected), len(self.writes))
        if operations > MAX_TRANSACTION_OPERATIONS or size_bytes > MAX_TRANSACTION_BYTES:
            raise InvalidRequest(
                f"A catalog change of {operations} operations and {size_bytes} bytes is over "
                f"the limit of {MAX_TRANSACTION_OPERATIONS} and {MAX_TRANSACTION_BYTES}."
            )


def check_read_size(keys: Sequence[bytes]) -> None:
    if len(keys) > MAX_TRANSACTION_OPERATIONS:
        raise InvalidRequest(
            f"A catalog read of {len(keys)} keys is over the limit of {MAX_TRANSACTION_OPERATIONS}."
        )


@dataclass(frozen=True)
class Replica:
    """One member of the etcd cluster that holds the catalog."""

    name: str
    url: str
    up: bool
    """It answers, and is in touch with a leader."""
    version: str
    """Empty if it did not say."""


@dataclass(frozen=True)
class EngineHealth:
    replicas: tuple[Replica, ...] = ()
    """Empty unless the engine is etcd."""
    warnings: tuple[str, ...] = ()
    """What needs attention, each with its remedy, apart from replicas that are down."""
    database: str = ""
    """Describes the server that holds the catalog. Empty unless the engine is PostgreSQL."""


class Engine(Protocol):
    """Every operation is linearizable, and raises Unreachable or NoSpace if it cannot be done."""

    async def get(self, key: bytes) -> Entry | None: ...

    async def get_many(self, keys: Sequence[bytes]) -> list[Entry | None]:
        """The entries as they were at one instant, in the order of `keys`, in one round trip.

        Raises InvalidRequest for more than MAX_TRANSACTION_OPERATIONS keys.
        """

    async def scan(self, start: bytes, end: bytes, limit: int) -> list[Entry]:
        """The first `limit` entries with start <= key < end, in the order of their bytes."""

    async def commit(self, change: Change) -> bool:
        """Apply a change atomically and durably. False if an expectation did not hold."""

    def snapshot(self) -> AsyncGenerator[list[Entry], None]:
        """Every entry as it was at one instant, in order and in pages. Close it after use."""

    async def require_room(self) -> None:
        """Raises NoSpace if the remaining space must be kept for deletes and repairs."""

    async def health(self) -> EngineHealth:
        """Answers within a few seconds and raises nothing, even without a quorum."""

    async def close(self) -> None: ...
