"""Buckets. A bucket is little more than a name: its objects are the catalog keys under it."""

from msgspec.structs import replace

from decastore_coordinator.catalog.schema import BUCKETS, HISTORIES, OBJECTS, Bucket
from decastore_coordinator.catalog.tables import Reader, Transaction
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.objects import commit_records
from decastore_coordinator.objects.committed import current_manifest, tidy_after
from decastore_coordinator.state import State
from decastore_coordinator.versions import history
from decastore_protocol.api import buckets as api
from decastore_protocol.errors import Conflict, NoSuchBucket
from decastore_protocol.formats.bucket_settings import SETTINGS_BUCKET
from decastore_protocol.formats.records import Manifest
from decastore_protocol.limits import check_bucket
from decastore_protocol.net.transport import Nothing
from decastore_protocol.runtime import wall_clock


async def existing_bucket(reader: Reader, name: str) -> Bucket:
    check_bucket(name)
    if bucket := await reader.get(BUCKETS, name):
        return bucket
    raise NoSuchBucket(f"There is no bucket {name}.")


async def create(state: State, request: api.CreateBucket) -> Nothing:
    check_bucket(request.name)
    await state.catalog.create(
        BUCKETS, request.name, Bucket(wall_clock.now(), request.location), [BUCKETS]
    )
    return Nothing()


async def get(state: State, request: api.BucketName) -> api.BucketInfo:
    bucket = await existing_bucket(state.catalog, request.name)
    return api.BucketInfo(request.name, bucket.created_at, bucket.location)


async def list_buckets(state: State, request: api.ListBuckets) -> api.BucketPage:
    page = await state.catalog.page(BUCKETS, request.limit + 1, request.prefix, request.after)
    found = (api.BucketInfo(name, b.created_at, b.location) for name, b in page[: request.limit])
    return api.BucketPage(tuple(found), len(page) > request.limit)


async def delete(state: State, request: api.BucketName) -> Nothing:
    """Deletes an empty bucket, and its settings. Open uploads do not prevent that.

    A transaction cannot depend on a range being empty, so one marks the bucket as
    closing. Another finds it empty and removes it, provided that the mark is still there. Every
    commit clears the mark, so an object that arrives in between makes the delete fail.

    The name is freed only once a node has the tombstone of the settings. Otherwise a loss of the
    catalog could give the old policy to a new bucket. So a delete that fails late has removed them.

    An upload that needs an existing bucket fails at its commit. Any other creates the bucket again.
    """
    name = request.name
    await state.registry.require_vouched_for()  # In an old catalog, any bucket may seem empty.

    async def close(transaction: Transaction) -> None:
        transaction.put(
            BUCKETS, name, replace(await existing_bucket(transaction, name), closing=True)
        )

    async def still_empty(transaction: Transaction) -> Bucket | None:
        bucket = await transaction.get(BUCKETS, name)
        if bucket and (not bucket.closing or await state.catalog.page(OBJECTS, 1, f"{name}/")):
            raise Conflict(f"Bucket {name} is not empty. Delete its objects first.")
        if bucket and await state.catalog.page(HISTORIES, 1, f"{name}/"):
            raise Conflict(
                f"Bucket {name} still has earlier versions or delete markers. Delete those first. "
                f"See them with: decastore ls --versions --bucket {name}"
            )
        return bucket

    async def end_settings(transaction: Transaction) -> Manifest | None:
        if (bucket := await still_empty(transaction)) is None:
            return None
        if settings := await current_manifest(transaction, f"{SETTINGS_BUCKET}/{name}"):
            await history.end(transaction, settings)
            transaction.put(BUCKETS, name, replace(bucket, ended_settings=settings))
        return settings or bucket.ended_settings

    async def remove(transaction: Transaction) -> None:
        try:
            await still_empty(transaction)
        except Conflict:
            if not settings:
                raise
            raise Conflict(
                f"Bucket {name} was given an object while it was being deleted. It stays, but its "
                "settings are gone, with any versioning and lock. Set them again."
            ) from None
        if await transaction.get(OBJECTS, f"{SETTINGS_BUCKET}/{name}"):
            raise Conflict(f"Bucket {name} has just been given settings. Delete it again.")
        transaction.delete(BUCKETS, name)

    await state.catalog.transact(close)
    if settings := await state.catalog.transact(end_settings):
        await commit_records.announce_deletes(state, [settings])
        await tidy_after(state, settings.blobs)
    await state.catalog.transact(remove)
    return Nothing()


ENDPOINTS: Endpoints = (
    Endpoint(api.CREATE_BUCKET, create),
    Endpoint(api.DELETE_BUCKET, delete),
    Endpoint(api.GET_BUCKET, get),
    Endpoint(api.LIST_BUCKETS, list_buckets),
)
