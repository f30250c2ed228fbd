"""Sequence numbers, which order the versions of a key when the catalog has been lost.

While there is a catalog, it says which version of a key is current. A rebuild has only the seals on
the nodes, and may find several for one key, because an overwritten version keeps its seals until
gc. Each manifest therefore carries a sequence number, and the highest one wins.

The time of the commit would not do, since clocks differ between coordinators and can be set back.
So the number comes from a counter in the catalog, which is raised in the commit's own transaction:
of two commits to one key, the later always has the higher number.

A counter alone would not do either. A catalog that is restored from a backup has old counters, and
could issue numbers that are lower than those already on the nodes. So a number is also at least the
time in microseconds, and a rebuild raises the counters past every number that it finds.
"""

import xxhash

from decastore_coordinator.catalog.schema import CLOCKS, Clock
from decastore_coordinator.catalog.tables import Transaction
from decastore_protocol.formats.records import Manifest
from decastore_protocol.runtime import wall_clock

_CLOCKS = 1024
"""How many counters there are. Each key uses the one that its name hashes to.

A counter for each key would have to stay after the key was deleted, and a single counter would make
all concurrent commits conflict. Sharing is harmless, since numbers need not be consecutive.
"""


async def next_sequence(transaction: Transaction, object_key: str) -> int:
    """Returns a number larger than any this key has used, even if the clock has gone back."""
    return await advance(transaction, object_key, int(wall_clock.now() * 1e6))


async def next_generation(transaction: Transaction, manifest: Manifest) -> int:
    """Returns a generation for a change to the manifest, which outranks any that it has had."""
    at_least = max(manifest.generation + 1, int(wall_clock.now() * 1e6))
    return await advance(transaction, f"{manifest.bucket}/{manifest.key}", at_least)


async def advance(transaction: Transaction, object_key: str, at_least: int) -> int:
    """Raises the key's counter by one, or to `at_least` if that is more, and returns its value."""
    name = clock_name(object_key)
    clock = await transaction.get(CLOCKS, name) or Clock(0)
    sequence = max(clock.sequence + 1, at_least)
    transaction.put(CLOCKS, name, Clock(sequence))
    return sequence


async def raise_to(transaction: Transaction, object_key: str, sequence: int) -> None:
    """Makes sure that the key's next number is higher than `sequence`."""
    name = clock_name(object_key)
    if (await transaction.get(CLOCKS, name) or Clock(0)).sequence < sequence:
        transaction.put(CLOCKS, name, Clock(sequence))


def clock_name(object_key: str) -> str:
    return f"{xxhash.xxh3_64_intdigest(object_key.encode()) % _CLOCKS:03x}"
