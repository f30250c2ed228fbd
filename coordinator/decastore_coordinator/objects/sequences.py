"""The numbers that order the versions of a key when there is no catalog to do it."""

import xxhash

from decastore_coordinator.catalog.schema import CLOCKS, Clock
from decastore_coordinator.catalog.tables import Transaction
from decastore_protocol.runtime import wall_clock

_CLOCKS = 1024
"""Keys share clocks, so that a deleted key leaves nothing behind and commits seldom collide."""


async def next_sequence(transaction: Transaction, object_key: str) -> int:
    """Above all that the key has had, whatever the time of day.

    The time is only a floor, which carries the order past a catalog that was set back.
    """
    return await advance(transaction, object_key, int(wall_clock.now() * 1e6))


async def advance(transaction: Transaction, object_key: str, at_least: int) -> int:
    name = f"{xxhash.xxh3_64_intdigest(object_key.encode()) % _CLOCKS:03x}"
    clock = await transaction.get(CLOCKS, name) or Clock(0)
    sequence = max(clock.sequence + 1, at_least)
    transaction.put(CLOCKS, name, Clock(sequence))
    return sequence
