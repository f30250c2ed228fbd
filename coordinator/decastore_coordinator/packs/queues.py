"""The two tables by which packing finds its work without reading all objects.

LOOSE has the small versions that have a blob to themselves, or are in a pack too small to be worth
its files. It is ordered by key, so neighbours in a folder become neighbours in a pack.

THINNED has an entry for each time that a pack may have lost an object, so its first entry for a
pack says how long deleted bytes have been waiting. Entries are written without reading anything,
so deletes from one pack never conflict.

Both are only hints. What they say is checked against the manifests before anything is moved.
"""

from decastore_coordinator.catalog.schema import LOOSE, THINNED, Loose, Mark
from decastore_coordinator.catalog.tables import Transaction
from decastore_protocol.formats.bucket_settings import SETTINGS_BUCKET
from decastore_protocol.formats.records import Manifest
from decastore_protocol.limits import MAX_BATCH_OBJECTS, MAX_PACK_BYTES, PACK_BELOW_BYTES
from decastore_protocol.runtime import wall_clock


def is_small(manifest: Manifest) -> bool:
    return manifest.size_bytes < PACK_BELOW_BYTES and manifest.bucket != SETTINGS_BUCKET


def is_undersized(size_bytes: int, objects: int) -> bool:
    """Whether a pack should be merged with others."""
    return size_bytes < MAX_PACK_BYTES // 4 and objects < MAX_BATCH_OBJECTS // 2


def loose_name(manifest: Manifest) -> str:
    return f"{manifest.bucket}/{manifest.key}\0{manifest.version}"


def enqueue(transaction: Transaction, manifest: Manifest) -> None:
    if is_small(manifest):
        entry = Loose(manifest.blobs[0], manifest.size_bytes, manifest.committed_at)
        transaction.put(LOOSE, loose_name(manifest), entry)


def dequeue(transaction: Transaction, manifest: Manifest) -> None:
    """Call it when a version leaves its blob, by ending or by moving to another."""
    if is_small(manifest):
        transaction.delete(LOOSE, loose_name(manifest))
    if manifest.packed:
        note_thinned(transaction, manifest.blobs[0])


def note_thinned(transaction: Transaction, pack: str, at: float | None = None) -> None:
    """Entries within one second share a name, so a batch of deletes writes one."""
    transaction.put(THINNED, f"{pack}/{int(at or wall_clock.now()):012x}", Mark())


def parse_thinned(name: str) -> tuple[str, int]:
    pack, _, time = name.partition("/")
    return pack, int(time, 16)
