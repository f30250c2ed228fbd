"""Which blobs are in use, and when one stops being so.

A blob is in use while a manifest points at it. A version that is still where it was put points at
the blob with its own id, and needs no record for that. Every other use is indexed in REFERENCES, by
the same transaction that writes the manifest. There is no counter that could go wrong.

Many versions can use one blob: those in a pack, and a version and its copies. A blob gains a user
only while its upload is open, or as a copy of a user that it still has. So once a read has found
it with neither, it stays unused. (A rebuild is the exception, and gc waits for those.)

A rewrite writes its blob under a lease in UPLOADS, like any upload. When a manifest is switched,
its old blob goes through two more tables.

- SUPERSEDED: the version's readers are no longer sent there, but a seal on some node may still name
  it. If the catalog were lost now, a rebuild might find only that seal, so the blob must stay.
- RELEASED: every keeper has the new seal, or the version has ended. gc may free the blob, unless
  another version uses it or has it in SUPERSEDED.

gc keeps a blob that is in none of these tables, as it does any shards that it cannot account for.
"""

from collections.abc import AsyncIterator

from decastore_coordinator.catalog.schema import (
    ENDED,
    MANIFESTS,
    REFERENCES,
    RELEASED,
    SUPERSEDED,
    UPLOADS,
    Ended,
    Mark,
    OpenUpload,
    Reference,
    Released,
)
from decastore_coordinator.catalog.tables import (
    MAX_TRANSACTION_ATTEMPTS,
    Catalog,
    Reader,
    Transaction,
)
from decastore_coordinator.packs import queues
from decastore_protocol.errors import Unreachable
from decastore_protocol.formats.records import Manifest
from decastore_protocol.limits import MAX_BATCH_OBJECTS
from decastore_protocol.runtime import wall_clock

_KEEPS_CHANGING = "The objects that share a blob keep changing. Try again."


async def owner_of(reader: Reader, blob: str) -> Manifest | OpenUpload | None:
    """Returns the blob's open upload, or a manifest that points at it, or None if it has neither.

    UPLOADS is read first, so a blob whose upload is committed in between is still found.
    """
    return await reader.get(UPLOADS, blob) or await manifest_using(reader, blob)


async def manifest_using(reader: Reader, blob: str) -> Manifest | None:
    """Returns any one of the blob's users."""
    own = await reader.get(MANIFESTS, blob)
    if own and blob in own.blobs:
        return own
    for _ in range(MAX_TRANSACTION_ATTEMPTS):  # That one user has left says nothing of the others.
        if (name := await reader.first_name(REFERENCES, f"{blob}/")) is None:
            return None
        manifest = await reader.get(MANIFESTS, name.removeprefix(f"{blob}/"))
        if manifest and blob in manifest.blobs:
            return manifest
    raise Unreachable(_KEEPS_CHANGING)


async def users_of(catalog: Catalog, blob: str) -> AsyncIterator[list[Manifest]]:
    """Yields the blob's users in pages. It is no snapshot, but yields some if there are any."""
    found, after = False, ""
    own = await catalog.get(MANIFESTS, blob)
    if own and blob in own.blobs:
        found = True
        yield [own]
    while page := await catalog.page(REFERENCES, MAX_BATCH_OBJECTS, f"{blob}/", after):
        after = page[-1][0]
        versions = [name.removeprefix(f"{blob}/") for name, _ in page]
        manifests = filter(None, await catalog.get_many(MANIFESTS, versions))
        if users := [manifest for manifest in manifests if blob in manifest.blobs]:
            found = True
            yield users
        if len(page) < MAX_BATCH_OBJECTS:
            break
    if after and not found and (moved := await manifest_using(catalog, blob)):
        yield [moved]


async def unused_since(catalog: Catalog, blob: str) -> Ended | Released | None:
    """Like `last_release`, for a blob that may still be in use. It is then None."""
    return None if await owner_of(catalog, blob) else await last_release(catalog, blob)


async def last_release(catalog: Catalog, blob: str) -> Ended | Released | None:
    """For a blob that has been found unused, the record from which its grace time is counted.

    None if it is not garbage: a seal may still name it, or the catalog knows nothing of it.
    SUPERSEDED is read first, since a version leaves that by entering RELEASED.
    """
    if await catalog.first_name(SUPERSEDED, f"{blob}/"):
        return None
    ended, released = await catalog.get(ENDED, blob), await catalog.get(RELEASED, blob)
    if ended and released and ended.committed_at is not None:
        return ended if ended.ended_at > released.ended_at else released
    return released or ended


def save_manifest(transaction: Transaction, old: Manifest | None, new: Manifest) -> None:
    """Writes a manifest in place of an earlier generation, if any, and updates the indexes."""
    transaction.put(MANIFESTS, new.version, new)
    if old and old.blobs == new.blobs:
        return
    if old:
        _remove_references(transaction, old)
        for blob in old.blobs:
            if blob not in new.blobs:
                supersede(transaction, new.version, blob)
    if new.packed:
        [extent] = new.extents
        reference = Reference(extent.offset, extent.size_bytes)
    else:
        reference = Reference()
        queues.enqueue(transaction, new)
    for blob in () if new.in_own_blob else new.blobs:
        transaction.put(REFERENCES, f"{blob}/{new.version}", reference)


def remove_manifest(transaction: Transaction, manifest: Manifest) -> None:
    """Deletes a manifest, and its entries in the indexes. It does not make anything garbage."""
    transaction.delete(MANIFESTS, manifest.version)
    _remove_references(transaction, manifest)


def supersede(transaction: Transaction, version: str, blob: str) -> None:
    transaction.put(SUPERSEDED, f"{blob}/{version}", Mark())


def release(transaction: Transaction, blob: str) -> None:
    transaction.put(RELEASED, blob, Released(wall_clock.now()))


def _remove_references(transaction: Transaction, manifest: Manifest) -> None:
    queues.dequeue(transaction, manifest)
    for blob in () if manifest.in_own_blob else manifest.blobs:
        transaction.delete(REFERENCES, f"{blob}/{manifest.version}")
