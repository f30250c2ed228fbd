"""The life of an upload until its commit: a lease, and the segments recorded under it.

`begin` gives the client a new version id, a lease and placements. The client writes shards straight
to the nodes and reports each finished segment with `extend`, which also renews the lease. `commits`
checks the upload, and then moves the version from UPLOADS to MANIFESTS and points the key at it,
all in one transaction. gc can give an upload up only by deleting the same record from UPLOADS, so
an upload is never both committed and freed.
"""

from collections.abc import Sequence
from contextlib import suppress

from msgspec.structs import asdict, replace

from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.encryption import policy
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.objects.buckets import existing_bucket
from decastore_coordinator.objects.committed import (
    close_upload,
    end_version,
    object_key,
    tidy_after,
)
from decastore_coordinator.placement.new_data import profiles_for_put
from decastore_coordinator.repair.holdings import save_segment, segment_key
from decastore_coordinator.state import State
from decastore_protocol.api import coordinator as api
from decastore_protocol.api.encryption import BEGIN_PUT, BeginPut, PutBegun
from decastore_protocol.errors import InvalidRequest, LeaseExpired, NeedsUpgrade, WriteRefused
from decastore_protocol.formats.bucket_settings import SETTINGS_BUCKET, owning_bucket
from decastore_protocol.formats.profiles import code_of
from decastore_protocol.formats.records import Part, Segment, SegmentName
from decastore_protocol.grants import Operation
from decastore_protocol.net.transport import Nothing
from decastore_protocol.runtime import ids, wall_clock

_REWRITING = Operation.WRITE | Operation.CHECK
"""A rewrite has its chunks read back, since it is about to replace a copy that is known to work."""


async def begin(state: State, request: BeginPut) -> PutBegun:
    object_key(request.bucket, request.key)
    encrypt = await policy.must_encrypt(state, request.bucket, asked=request.encrypt)
    return PutBegun(**asdict(await _open(state, request)), encrypt=encrypt)


async def begin_v1(state: State, request: api.BeginUpload) -> api.Upload:
    object_key(request.bucket, request.key)
    if await policy.is_required(state, state.catalog, request.bucket):
        raise policy.too_old(request.bucket)
    return await _open(state, request)


async def _open(state: State, request: api.BeginUpload) -> api.Upload:
    if request.existing_bucket:
        await existing_bucket(state.catalog, owning_bucket(request.bucket, request.key))
    if request.bucket == SETTINGS_BUCKET and state.descriptor.format == 1:
        raise NeedsUpgrade.to("keep a bucket's settings")
    await state.catalog.engine.require_room()
    upload = await terms(state, ids.random_hex(16))
    expires_at = wall_clock.now() + upload.lease_s
    record = schema.OpenUpload(request.bucket, request.key, expires_at, request.existing_bucket)
    # The condition keeps a write that timed out from landing later and reopening a finished upload.
    await state.catalog.create(schema.UPLOADS, upload.version, record, unless_in=schema.STAGES)
    state.fresh_uploads.add(upload.version)
    return upload


async def extend(state: State, request: api.ExtendUpload) -> api.Upload:
    async def attempt(transaction: Transaction) -> schema.OpenUpload:
        upload = await renew(state, transaction, request.version)
        await record_segment(state, transaction, request.version, request.segment)
        return upload

    upload = await state.catalog.transact(attempt)
    offered = await terms(state, request.version, rewriting=bool(upload.rewrites))
    if request.segment is None:
        return offered
    return replace(offered, coded=await _following(state, request.segment, offered.coded))


async def _following(state: State, segment: Segment, offered: api.Layout) -> api.Layout:
    """The layout for the segment after this one. A part keeps its profile, whatever has changed."""
    placement = await state.layouts.placement(segment.placement)
    if placement.profile == offered.placement.profile:
        return offered
    node_map = await state.membership.node_map()
    with suppress(WriteRefused):  # One of its clusters has left. The commit will have it recoded.
        profile = await state.layouts.profile(placement.profile)
        return await state.layouts.for_new_data(profile, node_map)
    return await state.layouts.describe(placement, node_map)


async def renew(
    state: State, transaction: Transaction, version: str, new_attempts: int = 0
) -> schema.OpenUpload:
    upload = leased(state, await transaction.get(schema.UPLOADS, version))
    upload = replace(upload, expires_at=wall_clock.now() + lease_length_s(state, upload))
    if upload.attempts is not None:
        upload = replace(upload, attempts=upload.attempts + new_attempts)
    transaction.put(schema.UPLOADS, version, upload)
    return upload


async def find_detour(state: State, request: api.FindDetour) -> api.Detour:
    """Returns a placement that avoids the nodes which the writer names, and any that are down."""
    leased(state, await state.catalog.get(schema.UPLOADS, request.version))
    placement = await state.layouts.placement(request.placement)
    unasked = set(placement.nodes).difference(request.avoid)
    await state.membership.forget_members()
    node_map = await state.membership.node_map()
    node_map = await state.membership.probe(n for n in node_map if n.up and n.member.id in unasked)
    # A drain sees only recorded segments, so it may have finished without moving this one.
    staying = {node.member.id for node in node_map if node.up and node.active}
    leaving = frozenset(request.avoid).union(unasked - staying)
    # A substitute may have died as recently as the node that it is to stand in for.
    short = {node.member.cluster for node in node_map if node.member.id in leaving}
    asked = leaving | unasked
    node_map = await state.membership.probe(
        n for n in node_map if n.up and n.member.cluster in short and n.member.id not in asked
    )
    grant = state.signer.grant(Operation.READ | Operation.WRITE, request.version)
    return api.Detour(await state.layouts.around(placement, leaving, node_map), grant)


async def abort(state: State, request: api.AbortUpload) -> Nothing:
    """Ends an upload without committing it. One that has already been committed is left alone."""

    async def attempt(transaction: Transaction) -> list[str]:
        if (upload := await transaction.get(schema.UPLOADS, request.version)) is None:
            return []
        close_upload(transaction, request.version, upload)
        end_version(transaction, request.version, committed_at=None)
        return [request.version]

    await tidy_after(state, await state.catalog.transact(attempt))
    return Nothing()


async def terms(state: State, version: str, *, rewriting: bool = False) -> api.Upload:
    """Returns what a client needs in order to write: a lease time, a grant and the placements."""
    node_map, settings = await state.membership.node_map(), state.settings
    coded, small = profiles_for_put(state, node_map)
    return api.Upload(
        store=state.store_id,
        version=version,
        lease_s=settings.repair_lease if rewriting else settings.upload_lease,
        grant=state.signer.grant(_REWRITING if rewriting else Operation.WRITE, version),
        coded=await state.layouts.for_new_data(coded, node_map),
        small=await state.layouts.for_new_data(small, node_map),
        small_below_bytes=settings.small_object_size,
    )


def lease_length_s(state: State, upload: schema.OpenUpload) -> float:
    settings = state.settings
    if upload.rewrites:  # It keeps others from the work, so it is as short as a repairer's.
        return settings.repair_lease
    return settings.upload_lease if upload.attempts is None else settings.multipart_lease


def leased(state: State, upload: schema.OpenUpload | None) -> schema.OpenUpload:
    """Returns the upload, or raises LeaseExpired if it is gone or its lease has run out."""
    if upload is None or state.clock.expired(upload.expires_at, lease_length_s(state, upload)):
        raise LeaseExpired(
            "The upload's lease ran out while its client was silent, and nothing was committed. "
            "Put the object again."
        )
    return upload


async def record_segment(
    state: State, transaction: Transaction, version: str, segment: Segment | None
) -> None:
    """Checks a segment that the client has written, and adds it to the catalog."""
    if segment is None:
        return
    profile = await state.layouts.profile(
        (await state.layouts.placement(segment.placement)).profile
    )
    stripes = -(-segment.size_bytes // profile.stripe_data_bytes)
    missing = [frozenset(stripe.missing) for stripe in segment.stripes]
    outside = any(position >= profile.length for positions in missing for position in positions)
    if segment.name.version != version or stripes != len(segment.stripes) or outside:
        raise InvalidRequest("The segment does not fit its upload and its profile.")
    if not all(map(code_of(profile).decodes, missing)):
        raise WriteRefused("Too little of the segment was stored for it to decode.")
    # On a repeat the segment is there already, and a repair may have changed it since.
    if await transaction.get(schema.SEGMENTS, segment_key(segment.name)) is None:
        save_segment(transaction, None, segment.with_missing(missing))


async def require_whole(
    state: State, blob: str, parts: Sequence[Part], last: Segment | None
) -> None:
    """Refuse a manifest that promises a byte for which no segment was recorded."""
    segments = {last.name: last} if last else {}
    if sum(part.coded_bytes for part in parts) > (last.size_bytes if last else 0):
        async for _, segment in state.catalog.walk(schema.SEGMENTS, f"{blob}/"):
            segments[segment.name] = segment
    for part in parts:
        segment_bytes = (await state.layouts.profile(part.profile)).segment_data_bytes
        for index, offset in enumerate(range(0, part.coded_bytes, segment_bytes)):
            found = segments.get(SegmentName(blob, part.number, index))
            if (
                found is None
                or found.size_bytes != min(segment_bytes, part.coded_bytes - offset)
                or (await state.layouts.placement(found.placement)).profile != part.profile
            ):
                raise InvalidRequest(f"Segment {index} of part {part.number} was not recorded.")


ENDPOINTS: Endpoints = (
    Endpoint(api.BEGIN_UPLOAD, begin_v1),
    Endpoint(BEGIN_PUT, begin),
    Endpoint(api.EXTEND_UPLOAD, extend),
    Endpoint(api.FIND_DETOUR, find_detour),
    Endpoint(api.ABORT_UPLOAD, abort),
)
