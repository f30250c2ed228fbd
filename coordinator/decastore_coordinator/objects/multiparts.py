"""Multipart uploads, whose parts may arrive in any order and from any client.

They are committed or aborted through `uploads`, like any other upload.
"""

from msgspec.structs import replace

from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.objects import uploads
from decastore_coordinator.objects.buckets import existing_bucket
from decastore_coordinator.objects.committed import multipart_key, object_key
from decastore_coordinator.objects.listing import list_keys
from decastore_coordinator.state import State
from decastore_protocol.api import buckets as api
from decastore_protocol.errors import LeaseExpired
from decastore_protocol.limits import check_metadata
from decastore_protocol.net.transport import Nothing
from decastore_protocol.runtime import wall_clock

_SUFFIX_LENGTH = 33
"""A name in MULTIPARTS ends with a zero byte and the 32 characters of the version."""


async def begin(state: State, request: api.Multipart) -> Nothing:
    object_key(request.bucket, request.key)
    check_metadata(request.metadata)
    check_metadata(request.attributes)
    await state.catalog.engine.require_room()

    async def attempt(transaction: Transaction) -> None:
        await existing_bucket(transaction, request.bucket)
        if not any([await transaction.get(stage, request.version) for stage in schema.STAGES]):
            expires_at = wall_clock.now() + state.settings.multipart_lease
            upload = schema.OpenUpload(request.bucket, request.key, expires_at, True, attempts=0)
            transaction.put(schema.UPLOADS, request.version, upload)
            name = multipart_key(request.bucket, request.key, request.version)
            transaction.put(schema.MULTIPARTS, name, replace(request, began_at=wall_clock.now()))

    await state.catalog.transact(attempt)
    return Nothing()


async def begin_part(state: State, name: api.MultipartName) -> api.PartBegun:
    multipart = await _open(state, name)
    await state.catalog.engine.require_room()
    upload = await state.catalog.transact(
        lambda t: uploads.renew(state, t, name.version, new_attempts=1)
    )
    return api.PartBegun(multipart, await uploads.terms(state, name.version), upload.attempts or 0)


async def add_part(state: State, request: api.AddPart) -> Nothing:
    """Records a finished part. If it was uploaded twice, the later to finish counts.

    gc frees the other copy.
    """

    async def attempt(transaction: Transaction) -> None:
        await uploads.renew(state, transaction, request.version)
        await uploads.record_segment(state, transaction, request.version, request.last_segment)
        stored = replace(request.stored, stored_at=wall_clock.now())
        transaction.put(schema.PARTS, _part_key(request.version, stored.number), stored)

    await state.catalog.transact(attempt)
    return Nothing()


async def list_parts(state: State, request: api.ListParts) -> api.PartPage:
    version = request.name.version
    after = _part_key(version, request.after)
    page = await state.catalog.page(schema.PARTS, request.limit + 1, f"{version}/", after)
    # Looked up last, since the parts of an upload that has just been completed are being cleared.
    multipart = await _open(state, request.name)
    return api.PartPage(
        multipart, tuple(p for _, p in page[: request.limit]), len(page) > request.limit
    )


async def list_multiparts(state: State, request: api.ListMultiparts) -> api.MultipartPage:
    await existing_bucket(state.catalog, request.keys.bucket)
    past = "\0" + (request.after_version or "~") if request.keys.after else ""
    page = await list_keys(state.catalog, schema.MULTIPARTS, request.keys, _SUFFIX_LENGTH, past)
    found = tuple(replace(each, metadata={}) for _, each in page.records)
    return api.MultipartPage(found, tuple(page.folders), page.more)


async def _open(state: State, name: api.MultipartName) -> api.Multipart:
    object_key(name.bucket, name.key)
    if found := await state.catalog.get(
        schema.MULTIPARTS, multipart_key(name.bucket, name.key, name.version)
    ):
        return found
    await existing_bucket(state.catalog, name.bucket)
    raise LeaseExpired("There is no such upload. It may have been completed, aborted or abandoned.")


def _part_key(version: str, number: int) -> str:
    return f"{version}/{number:08x}"


ENDPOINTS: Endpoints = (
    Endpoint(api.BEGIN_MULTIPART, begin),
    Endpoint(api.BEGIN_PART, begin_part),
    Endpoint(api.ADD_PART, add_part),
    Endpoint(api.LIST_PARTS, list_parts),
    Endpoint(api.LIST_MULTIPARTS, list_multiparts),
)
