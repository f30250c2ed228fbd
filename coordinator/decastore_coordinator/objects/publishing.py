"""Makes new versions current. Puts, packs, copies and rebuilds all end here."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.objects import blobs, commit_records, unsealed
from decastore_coordinator.objects.buckets import existing_bucket
from decastore_coordinator.objects.committed import (
    object_key,
    tidy_after,
)
from decastore_coordinator.objects.rules import rules_of
from decastore_coordinator.objects.sequences import clock_name, next_sequence
from decastore_coordinator.shapes.changes import require_current_nodes
from decastore_coordinator.state import State
from decastore_coordinator.versions import history, locks
from decastore_protocol.api.coordinator import Condition
from decastore_protocol.errors import NotFound, PreconditionFailed
from decastore_protocol.formats.bucket_rules import BucketRules
from decastore_protocol.formats.bucket_settings import SETTINGS_BUCKET, owning_bucket
from decastore_protocol.formats.records import Manifest, entity_tag


@dataclass(frozen=True)
class Published:
    manifest: Manifest
    overwritten: Manifest | None = None
    version_id: str | None = None
    """Its name in S3, if its bucket has versioning enabled or suspended."""


def version_in_batch(batch: str, index: int) -> str:
    """The id for one new version of a batch. A retry of the batch arrives at the same.

    A client may choose the batch's id, and must not be able to aim it at another version's.
    """
    return hashlib.sha256(f"{batch}/{index}".encode()).hexdigest()[:32]


def likely_reads(bucket: str, key: str, version: str) -> list[bytes]:
    """What a step of a batch reads in order to publish a version under a key that is free."""
    name = f"{bucket}/{key}"
    return [
        schema.MANIFESTS.key(version),
        schema.ENDED.key(version),
        schema.OBJECTS.key(name),
        schema.HISTORIES.key(name),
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


async def publish_new(
    state: State, transaction: Transaction, draft: Manifest, batch: str = ""
) -> Published:
    """Gives a version its time, its sequence number and its lock, and makes it the newest.

    A version that shares its blob comes in a `batch`, whose id must be given to `announce` too.
    """
    name = object_key(draft.bucket, draft.key)
    if draft.bucket == SETTINGS_BUCKET:
        await _check_new_rules(state, transaction, draft)
    rules = await rules_of(transaction, draft.bucket)
    manifest = replace(
        draft,
        committed_at=state.store_clock.stamp(),
        sequence=await next_sequence(transaction, name),
        versioned=rules.versioning == "enabled",
    )
    manifest = await locks.with_first_lock(state, manifest, rules)
    if overwritten := await publish(transaction, manifest):
        await locks.require_unlocked(state, overwritten)
        unsealed.mark_replaced(transaction, overwritten.version, manifest.version)
    if batch:
        unsealed.mark_shared(transaction, manifest.blobs[0], batch)
    return Published(manifest, overwritten, manifest.version_id if rules.versioning else None)


async def published_before(transaction: Transaction, manifest: Manifest) -> Published:
    """For the repeat of a request whose version is in the catalog already."""
    named = manifest.versioned or (await rules_of(transaction, manifest.bucket)).versioning
    return Published(manifest, version_id=manifest.version_id if named else None)


async def publish(transaction: Transaction, manifest: Manifest) -> Manifest | None:
    """Adds a version to the catalog. If it is a null version, ends and returns the last one."""
    name = owning_bucket(manifest.bucket, manifest.key)
    bucket = await transaction.get(schema.BUCKETS, name)
    if bucket is None or bucket.closing:
        opened = replace(bucket or schema.Bucket(manifest.committed_at), closing=False)
        transaction.put(schema.BUCKETS, name, opened)
    key = object_key(manifest.bucket, manifest.key)
    previous = None if manifest.versioned else await history.null_version(transaction, key)
    if previous:
        await history.end(transaction, previous)
    blobs.save_manifest(transaction, None, manifest)
    await history.add(transaction, manifest)
    return previous


async def _check_new_rules(state: State, transaction: Transaction, settings: Manifest) -> None:
    old = await rules_of(transaction, settings.key)
    old.check_change_to(new := BucketRules.from_attributes(settings.attributes))
    if new != old:
        require_current_nodes(state, await state.membership.node_map())
    if new.lock or new.expires:
        await state.store_clock.start()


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
