"""Makes new versions current. Puts, packs, copies and rebuilds all end here."""

from collections.abc import Sequence
from dataclasses import dataclass

import xxhash
from msgspec.structs import replace

from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.objects import blobs, commit_records, unsealed
from decastore_coordinator.objects.buckets import existing_bucket
from decastore_coordinator.objects.committed import (
    current_manifest,
    end_committed,
    object_key,
    tidy_after,
)
from decastore_coordinator.objects.sequences import clock_name, next_sequence
from decastore_coordinator.state import State
from decastore_protocol.api.coordinator import Condition
from decastore_protocol.errors import NotFound, PreconditionFailed
from decastore_protocol.formats.bucket_settings import owning_bucket
from decastore_protocol.formats.records import ETAG, Manifest, entity_tag
from decastore_protocol.runtime import wall_clock


@dataclass(frozen=True)
class Published:
    manifest: Manifest
    overwritten: Manifest | None = None


def version_in_batch(batch: str, index: int) -> str:
    """The id for one new version of a batch. A retry of the batch arrives at the same."""
    return xxhash.xxh3_128_hexdigest(f"{batch}/{index}".encode())


def likely_reads(bucket: str, key: str, version: str) -> list[bytes]:
    """What a step of a batch reads in order to publish a version under a key that is free."""
    name = f"{bucket}/{key}"
    return [
        schema.MANIFESTS.key(version),
        schema.ENDED.key(version),
        schema.OBJECTS.key(name),
        schema.CLOCKS.key(clock_name(name)),
    ]


async def require_conditions(
    transaction: Transaction, bucket: str, key: str, condition: Condition, *, bucket_exists: bool
) -> None:
    if bucket_exists:
        await existing_bucket(transaction, owning_bucket(bucket, key))
    if condition.match or condition.none_match:
        current = await transaction.get(schema.OBJECTS, object_key(bucket, key))
        if condition.match and current is None:
            raise NotFound("There is no object for the condition to match. Nothing was committed.")
        tags = {"*", entity_tag(current.version, current.etag)} if current else set()
        unmatched = condition.match and tags.isdisjoint(condition.match)
        if unmatched or tags.intersection(condition.none_match):
            raise PreconditionFailed(
                "The object is not as the condition asks. Nothing was committed."
            )


async def publish_new(transaction: Transaction, draft: Manifest, batch: str = "") -> Published:
    """Gives a version its time and its sequence number, and makes it current.

    A version that shares its blob comes in a `batch`, whose id must be given to `announce` too.
    """
    sequence = await next_sequence(transaction, object_key(draft.bucket, draft.key))
    manifest = replace(draft, committed_at=wall_clock.now(), sequence=sequence)
    if overwritten := await publish(transaction, manifest):
        unsealed.mark_replaced(transaction, overwritten.version, manifest.version)
    if batch:
        unsealed.mark_shared(transaction, manifest.blobs[0], batch)
    return Published(manifest, overwritten)


async def publish(transaction: Transaction, manifest: Manifest) -> Manifest | None:
    """Make a version current, and return the one that it overwrites."""
    name = owning_bucket(manifest.bucket, manifest.key)
    bucket = await transaction.get(schema.BUCKETS, name)
    if bucket is None or bucket.closing:
        opened = replace(bucket or schema.Bucket(manifest.committed_at), closing=False)
        transaction.put(schema.BUCKETS, name, opened)
    key = object_key(manifest.bucket, manifest.key)
    if previous := await current_manifest(transaction, key):
        end_committed(transaction, previous)
    current = schema.CurrentVersion(
        manifest.version, manifest.size_bytes, manifest.committed_at, manifest.attributes.get(ETAG)
    )
    blobs.save_manifest(transaction, None, manifest)
    transaction.put(schema.OBJECTS, key, current)
    return previous


async def announce(
    state: State, published: Sequence[Published], batch: str = ""
) -> tuple[str, ...]:
    """Tidies the catalog and sends the seals. Returns the names of the keepers that missed some."""
    overwritten = [each.overwritten for each in published if each.overwritten]
    await tidy_after(state, (blob for manifest in overwritten for blob in manifest.blobs))
    lacking = await commit_records.announce_commits(state, [each.manifest for each in published])
    shared = [each.manifest.blobs[0] for each in published] if batch else []
    await unsealed.unmark(state, [manifest.version for manifest in overwritten], shared, batch)
    return lacking
