"""Which blobs are in use, and when one stops being so.

A blob is in use while a manifest points at it. A version that was never rewritten points at the
blob with its own id, and needs no record for that. Extents are indexed in REFERENCES, by the same
transaction that writes their manifest. There is no counter that could go wrong.

A rewrite writes its blob under a lease in UPLOADS, like any upload. When the manifest is switched,
the old blob goes through two more tables.

- SUPERSEDED: no reader is sent there any more, but a seal on some node may still name it. If the
  catalog were lost now, a rebuild might find only that seal, so the blob must stay.
- RELEASED: every keeper has the new seal, or the version has ended. gc may free the blob.

gc keeps a blob that is in none of these tables, as it does any shards that it cannot account for.
"""

from decastore_coordinator.catalog.schema import (
    MANIFESTS,
    REFERENCES,
    RELEASED,
    SUPERSEDED,
    UPLOADS,
    Mark,
    OpenUpload,
    Released,
)
from decastore_coordinator.catalog.tables import Reader, Transaction
from decastore_protocol.formats.records import Manifest
from decastore_protocol.runtime import wall_clock


async def owner_of(reader: Reader, blob: str) -> Manifest | OpenUpload | None:
    """Returns the blob's open upload, or a manifest that points at it, or None if it has neither.

    UPLOADS is read first, so a blob whose upload is committed in between is still found.
    """
    return await reader.get(UPLOADS, blob) or await manifest_using(reader, blob)


async def manifest_using(reader: Reader, blob: str) -> Manifest | None:
    own = await reader.get(MANIFESTS, blob)
    if own and blob in own.blobs:
        return own
    if name := await reader.first_name(REFERENCES, f"{blob}/"):
        manifest = await reader.get(MANIFESTS, name.removeprefix(f"{blob}/"))
        if manifest and blob in manifest.blobs:
            return manifest
    return None


def save_manifest(transaction: Transaction, old: Manifest | None, new: Manifest) -> None:
    """Writes a manifest in place of an earlier generation, if any, and updates the index."""
    transaction.put(MANIFESTS, new.version, new)
    for blob in old.blobs if old else ():
        if blob not in new.blobs:
            transaction.delete(REFERENCES, f"{blob}/{new.version}")
            supersede(transaction, new.version, blob)
    for extent in new.extents:
        transaction.put(REFERENCES, f"{extent.blob}/{new.version}", Mark())


def remove_manifest(transaction: Transaction, manifest: Manifest) -> None:
    """Deletes a manifest, and its entries in the index. It does not make anything garbage."""
    transaction.delete(MANIFESTS, manifest.version)
    for extent in manifest.extents:
        transaction.delete(REFERENCES, f"{extent.blob}/{manifest.version}")


def supersede(transaction: Transaction, version: str, blob: str) -> None:
    transaction.put(SUPERSEDED, f"{version}/{blob}", Mark())


def release(transaction: Transaction, blob: str) -> None:
    transaction.put(RELEASED, blob, Released(wall_clock.now()))
