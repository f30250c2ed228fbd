"""Committed objects: finding, listing and ending them."""

from collections.abc import Iterable
from contextlib import suppress

from msgspec.structs import replace

from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.tables import MAX_TRANSACTION_ATTEMPTS, Reader, Transaction
from decastore_coordinator.encryption import keyring
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.objects import blobs
from decastore_coordinator.objects.listing import list_keys
from decastore_coordinator.repair.holdings import segment_key, unindex_blob
from decastore_coordinator.state import State
from decastore_protocol.api import coordinator as api
from decastore_protocol.api.batches import LIST_MANIFESTS, ManifestPage
from decastore_protocol.api.reports import ObjectSummary
from decastore_protocol.errors import CorruptData, NoSpace, NotFound, Unreachable, WrongKey
from decastore_protocol.formats.bucket_settings import owning_bucket
from decastore_protocol.formats.encryption import DataKey
from decastore_protocol.formats.records import Manifest, Profile, SegmentName, entity_tag
from decastore_protocol.grants import Operation
from decastore_protocol.limits import MAX_PARTS, check_bucket, check_key
from decastore_protocol.phrases import listed, quoted
from decastore_protocol.runtime import wall_clock


def object_key(bucket: str, key: str) -> str:
    """Returns an object's name in the catalog. Raises InvalidRequest for a bad bucket or key."""
    check_bucket(owning_bucket(bucket, key))
    check_key(key)
    return f"{bucket}/{key}"


async def open_object(state: State, request: api.OpenObject) -> api.OpenedObject:
    await state.registry.require_vouched_for()
    manifest = await _existing_manifest(state, request.bucket, request.key)
    return await opened(state, manifest, request.offset)


async def opened(state: State, manifest: Manifest, offset: int | None) -> api.OpenedObject:
    """Like `located`. A caller that gives an `offset` is about to read, and gets the data key."""
    found = await located(state, manifest, offset)
    if offset is not None and (encryption := manifest.encryption):
        with suppress(WrongKey, Unreachable):  # The reader asks for it then, and hears why.
            secret = await keyring.unwrap_data_key(state, encryption.data_key)
            return replace(found, data_key=DataKey(secret, encryption.customer))
    return found


async def located(state: State, manifest: Manifest, offset: int | None) -> api.OpenedObject:
    """Adds the profiles to a manifest, and the location of the byte at `offset` if there is one."""
    profiles = await profiles_of(state, [manifest])
    if offset is not None:
        for extent in manifest.content:
            if offset < extent.size_bytes:
                part = extent.part
                index = (extent.offset + offset) // profiles[part.profile].segment_data_bytes
                with suppress(NotFound):  # It has just been rewritten, which the reader will learn.
                    location = await locate(state, SegmentName(extent.blob, part.number, index))
                    return api.OpenedObject(manifest, profiles, location)
                break
            offset -= extent.size_bytes
    return api.OpenedObject(manifest, profiles, None)


async def profiles_of(state: State, manifests: Iterable[Manifest]) -> dict[str, Profile]:
    used = dict.fromkeys(each for manifest in manifests for each in manifest.profiles)
    return {each: await state.layouts.profile(each) for each in used}


async def locate(state: State, name: SegmentName) -> api.Location:
    segment = await state.catalog.get(schema.SEGMENTS, segment_key(name))
    if segment is None:
        raise NotFound(
            "The object was deleted, overwritten or rewritten during the read, and its old shards "
            "have been freed. Read it again."
        )
    placement = await state.layouts.placement(segment.placement)
    layout = await state.layouts.describe(placement, await state.membership.node_map())
    return api.Location(segment, layout, state.signer.grant(Operation.READ, name.version))


async def list_objects(state: State, request: api.ListObjects) -> api.ObjectPage:
    await state.registry.require_vouched_for()
    page = await list_keys(state.catalog, schema.OBJECTS, request)
    if not page:
        await require_joined(state)
    objects = tuple(
        ObjectSummary(key, c.size_bytes, c.version, c.committed_at, entity_tag(c.version, c.etag))
        for key, c in page.records
    )
    return api.ObjectPage(objects, page.more, tuple(page.folders))


async def list_manifests(state: State, request: api.ListObjects) -> ManifestPage:
    page = await list_objects(state, replace(request, delimiter=""))
    found = await state.catalog.get_many(schema.MANIFESTS, [each.version for each in page.objects])
    manifests, parts = list[Manifest](), 0
    for summary, manifest in zip(page.objects, found, strict=True):
        with suppress(NotFound):  # It has just been deleted. If it was overwritten, it is listed.
            manifests.append(
                manifest or await _existing_manifest(state, request.bucket, summary.key)
            )
            parts += len(manifests[-1].parts)
        if parts >= MAX_PARTS:  # Which bounds the size of the reply.
            return ManifestPage(tuple(manifests), await profiles_of(state, manifests), summary.key)
    after = page.objects[-1].key if page.more else None
    return ManifestPage(tuple(manifests), await profiles_of(state, manifests), after)


def multipart_key(bucket: str, key: str, version: str) -> str:
    return f"{bucket}/{key}\0{version}"


def close_upload(transaction: Transaction, version: str, upload: schema.OpenUpload) -> None:
    transaction.delete(schema.UPLOADS, version)
    if upload.attempts is not None:
        transaction.delete(schema.MULTIPARTS, multipart_key(upload.bucket, upload.key, version))
    if upload.rewrites:
        transaction.delete(schema.REWRITING, upload.rewrites)


def end_version(
    transaction: Transaction,
    version: str,
    committed_at: float | None,
    deletion: schema.DeleteReceipt | None = None,
) -> None:
    """Records that a version is garbage. Its shards stay until gc, for readers in flight."""
    transaction.delete(schema.UPLOADS if committed_at is None else schema.MANIFESTS, version)
    transaction.put(schema.ENDED, version, schema.Ended(wall_clock.now(), committed_at, deletion))


def end_committed(
    transaction: Transaction, manifest: Manifest, deletion: schema.DeleteReceipt | None = None
) -> None:
    """Ends a version that has left its key's index. That also releases the version's own blob."""
    blobs.remove_manifest(transaction, manifest)
    end_version(transaction, manifest.version, manifest.committed_at, deletion)
    for blob in () if manifest.in_own_blob else manifest.blobs:
        blobs.release(transaction, blob)


async def tidy_after(state: State, left_blobs: Iterable[str]) -> None:
    """Takes blobs that have just lost their last user out of the holdings index, if it can.

    A failure is ignored, since repair and gc also remove such entries.
    """
    with suppress(Unreachable, NoSpace):
        for blob in dict.fromkeys(left_blobs):
            await unindex_blob(state.catalog, blob)


async def current_manifest(reader: Reader, key: str) -> Manifest | None:
    """The manifest of the version that `bucket/key` points to."""
    current = await reader.get(schema.OBJECTS, key)
    return await reader.get(schema.MANIFESTS, current.version) if current else None


def no_such_object(bucket: str, key: str) -> NotFound:
    return NotFound(
        f"There is no object {quoted(key)} in bucket {bucket}. See what is there with: decastore ls"
    )


async def _existing_manifest(state: State, bucket: str, key: str) -> Manifest:
    for _ in range(MAX_TRANSACTION_ATTEMPTS):
        current = await state.catalog.get(schema.OBJECTS, object_key(bucket, key))
        if current is None:
            await require_joined(state)
            raise no_such_object(bucket, key)
        if manifest := await state.catalog.get(schema.MANIFESTS, current.version):
            return manifest
    raise CorruptData(f"The catalog has no manifest for {quoted(key)}. Restore a backup.")


async def require_joined(state: State) -> None:
    """Raises Unreachable if the catalog is too new to say that an object does not exist.

    A new catalog may have taken the place of a lost one, and learns that only when a node with data
    reports to it. That is ruled out once every cluster has a member, or a bucket exists.
    """
    joined = {node.member.cluster for node in (await state.membership.node_map()).nodes.values()}
    absent = [cluster for cluster in state.shape.clusters if cluster not in joined]
    if absent and not await state.catalog.page(schema.BUCKETS, 1):
        raise Unreachable(
            f"The catalog is new, and no node of {listed(absent)} has joined it yet. Start them."
        )


ENDPOINTS: Endpoints = (
    Endpoint(api.OPEN_EXTENTS, open_object),
    Endpoint(api.LIST_OBJECTS, list_objects),
    Endpoint(LIST_MANIFESTS, list_manifests),
)
