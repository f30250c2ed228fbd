"""Multipart uploads, whose parts may arrive in any order and from any client.

They are committed or aborted through `uploads`, like any other upload. Whether one is encrypted is
settled when it begins. The `/v1` routes serve only those that are not.
"""

from msgspec.structs import asdict, replace

from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.encryption import keyring, policy
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.objects import uploads
from decastore_coordinator.objects.buckets import existing_bucket
from decastore_coordinator.objects.committed import multipart_key, object_key
from decastore_coordinator.objects.listing import list_keys
from decastore_coordinator.state import State
from decastore_protocol.api import buckets as api
from decastore_protocol.api import encryption as v2
from decastore_protocol.errors import Conflict, LeaseExpired
from decastore_protocol.formats.encoding import convert
from decastore_protocol.formats.encryption import DataKey
from decastore_protocol.key_wrapping import random_bytes
from decastore_protocol.limits import check_metadata
from decastore_protocol.net.transport import Nothing
from decastore_protocol.runtime import wall_clock

_SUFFIX_LENGTH = 33
"""A name in MULTIPARTS ends with a zero byte and the 32 characters of the version."""


async def begin(state: State, request: v2.NewMultipart) -> v2.MultipartBegun:
    object_key(request.bucket, request.key)
    check_metadata(request.metadata)
    check_metadata(request.attributes)
    await state.catalog.engine.require_room()
    encryption = None
    if await policy.must_encrypt(state, request.bucket, asked=request.data_key is not None):
        encryption = await keyring.wrap_data_key(state, request.data_key or DataKey(random_bytes()))
    record = schema.OpenMultipart(**asdict(_described(request)), encryption=encryption)

    async def attempt(transaction: Transaction) -> None:
        await existing_bucket(transaction, request.bucket)
        if not any([await transaction.get(stage, request.version) for stage in schema.STAGES]):
            await _require_unused(transaction, request.version)
            expires_at = wall_clock.now() + state.settings.multipart_lease
            upload = schema.OpenUpload(request.bucket, request.key, expires_at, True, attempts=0)
            transaction.put(schema.UPLOADS, request.version, upload)
            name = multipart_key(request.bucket, request.key, request.version)
            began_at = state.store_clock.stamp()
            transaction.put(schema.MULTIPARTS, name, replace(record, began_at=began_at))

    await state.catalog.transact(attempt)
    return v2.MultipartBegun(encrypted=encryption is not None)


async def _require_unused(transaction: Transaction, version: str) -> None:
    """The client chooses the id. If it were a blob's, gc would take that blob for unused parts."""
    tables = (schema.REFERENCES, schema.SUPERSEDED, schema.SEGMENTS)
    named = [await transaction.first_name(table, f"{version}/") for table in tables]
    if any(named) or await transaction.get(schema.RELEASED, version):
        raise Conflict("That id is in use. Begin the upload with a random one.")


async def begin_v1(state: State, request: api.Multipart) -> Nothing:
    object_key(request.bucket, request.key)
    if await policy.is_required(state, state.catalog, request.bucket):
        raise policy.too_old(request.bucket)
    await begin(state, convert(request, v2.NewMultipart))
    return Nothing()


async def begin_part(state: State, name: api.MultipartName) -> v2.PartTerms:
    multipart, data_key = await _open(state, name), None
    if encryption := multipart.encryption:
        secret = await keyring.unwrap_data_key(state, encryption.data_key)
        data_key = DataKey(secret, encryption.customer)
    elif policy.covers_all(state):
        raise LeaseExpired("The upload began before the store was encrypted. Begin it again.")
    await state.catalog.engine.require_room()
    upload = await state.catalog.transact(
        lambda t: uploads.renew(state, t, name.version, new_attempts=1)
    )
    terms = await uploads.terms(state, name.version)
    return v2.PartTerms(_described(multipart), terms, upload.attempts or 0, data_key)


async def begin_part_v1(state: State, name: api.MultipartName) -> api.PartBegun:
    if (begun := await begin_part(state, name)).data_key:
        raise policy.too_old(name.bucket)
    return convert(begun, api.PartBegun)


async def add_part(state: State, request: v2.AddSaltedPart) -> Nothing:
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


async def add_part_v1(state: State, request: api.AddPart) -> Nothing:
    return await add_part(state, convert(request, v2.AddSaltedPart))


async def list_parts(state: State, request: api.ListParts) -> v2.SaltedPartPage:
    version = request.name.version
    after = _part_key(version, request.after)
    page = await state.catalog.page(schema.PARTS, request.limit + 1, f"{version}/", after)
    # Looked up last, since the parts of an upload that has just been completed are being cleared.
    multipart = await _open(state, request.name)
    parts, more = tuple(p for _, p in page[: request.limit]), len(page) > request.limit
    return v2.SaltedPartPage(_described(multipart), parts, more, multipart.encryption)


async def list_parts_v1(state: State, request: api.ListParts) -> api.PartPage:
    if (page := await list_parts(state, request)).encryption:
        raise policy.too_old(request.name.bucket)
    return convert(page, api.PartPage)


async def list_multiparts(state: State, request: api.ListMultiparts) -> api.MultipartPage:
    await existing_bucket(state.catalog, request.keys.bucket)
    past = "\0" + (request.after_version or "~") if request.keys.after else ""
    page = await list_keys(state.catalog, schema.MULTIPARTS, request.keys, _SUFFIX_LENGTH, past)
    found = tuple(replace(_described(each), metadata={}) for _, each in page.records)
    return api.MultipartPage(found, tuple(page.folders), page.more)


async def _open(state: State, name: api.MultipartName) -> schema.OpenMultipart:
    object_key(name.bucket, name.key)
    if found := await state.catalog.get(
        schema.MULTIPARTS, multipart_key(name.bucket, name.key, name.version)
    ):
        return found
    await existing_bucket(state.catalog, name.bucket)
    raise LeaseExpired("There is no such upload. It may have been completed, aborted or abandoned.")


def _described(multipart: api.Multipart) -> api.Multipart:
    """Without its data key."""
    return api.Multipart(*(getattr(multipart, name) for name in api.Multipart.__struct_fields__))


def _part_key(version: str, number: int) -> str:
    return f"{version}/{number:08x}"


ENDPOINTS: Endpoints = (
    Endpoint(v2.START_MULTIPART, begin),
    Endpoint(v2.START_PART, begin_part),
    Endpoint(v2.ADD_SALTED_PART, add_part),
    Endpoint(v2.LIST_SALTED_PARTS, list_parts),
    Endpoint(api.BEGIN_MULTIPART, begin_v1),
    Endpoint(api.BEGIN_PART, begin_part_v1),
    Endpoint(api.ADD_PART, add_part_v1),
    Endpoint(api.LIST_PARTS, list_parts_v1),
    Endpoint(api.LIST_MULTIPARTS, list_multiparts),
)
