"""The life of an upload: a lease, segments recorded under it, and one atomic commit.

`begin` gives the client a new version id, a lease and placements. The client writes shards straight
to the nodes and reports each finished segment with `extend`, which also renews the lease. `commit`
checks the upload, and then moves the version from UPLOADS to MANIFESTS and points the key at it,
all in one transaction. gc can give an upload up only by deleting the same record from UPLOADS, so
an upload is never both committed and freed.
"""

from functools import partial

from msgspec.structs import replace

from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.objects import commit_check, commit_records
from decastore_coordinator.objects.buckets import existing_bucket
from decastore_coordinator.objects.committed import (
    close_upload,
    end_version,
    object_key,
    tidy_after,
)
from decastore_coordinator.objects.sequences import next_sequence
from decastore_coordinator.repair.holdings import save_segment, segment_key
from decastore_coordinator.state import State
from decastore_protocol.api import coordinator as api
from decastore_protocol.errors import (
    InvalidRequest,
    LeaseExpired,
    NotFound,
    PreconditionFailed,
    WriteRefused,
)
from decastore_protocol.formats.profiles import code_of
from decastore_protocol.formats.records import ETAG, Manifest, Segment, SegmentName, entity_tag
from decastore_protocol.grants import Operation
from decastore_protocol.limits import check_metadata
from decastore_protocol.net.transport import Nothing
from decastore_protocol.runtime import ids, wall_clock


async def begin(state: State, request: api.BeginUpload) -> api.Upload:
    object_key(request.bucket, request.key)
    if request.existing_bucket:
        await existing_bucket(state.catalog, request.bucket)
    await state.catalog.engine.require_room()
    upload = await terms(state, ids.random_hex(16))
    expires_at = wall_clock.now() + upload.lease_s
    record = schema.OpenUpload(request.bucket, request.key, expires_at, request.existing_bucket)
    # The condition keeps a write that timed out from landing later and reopening a finished upload.
    await state.catalog.create(schema.UPLOADS, upload.version, record, unless_in=schema.STAGES)
    state.fresh_uploads.add(upload.version)
    return upload


async def extend(state: State, request: api.ExtendUpload) -> api.Upload:
    async def attempt(transaction: Transaction) -> None:
        await renew(state, transaction, request.version)
        await record_segment(state, transaction, request.version, request.segment)

    await state.catalog.transact(attempt)
    return await terms(state, request.version)


async def renew(
    state: State, transaction: Transaction, version: str, new_attempts: int = 0
) -> schema.OpenUpload:
    upload = _leased(state, await transaction.get(schema.UPLOADS, version))
    upload = replace(upload, expires_at=wall_clock.now() + lease_length_s(state, upload))
    if upload.attempts is not None:
        upload = replace(upload, attempts=upload.attempts + new_attempts)
    transaction.put(schema.UPLOADS, version, upload)
    return upload


async def find_detour(state: State, request: api.FindDetour) -> api.Detour:
    """Returns a placement that avoids the nodes which the writer names, and any that are down."""
    _leased(state, await state.catalog.get(schema.UPLOADS, request.version))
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


async def commit(
    state: State, request: api.CommitUpload, *, require_full: bool = False
) -> api.Committed:
    """Makes the upload the key's current version. Of two commits, the later one wins.

    It is safe to repeat: a client whose reply was lost is told again that the commit succeeded.
    """
    check_metadata(request.metadata)
    check_metadata(request.attributes)
    version = request.version
    verdict: commit_check.Verdict | None = None

    async def attempt(transaction: Transaction) -> tuple[Manifest | float, str | None]:
        nonlocal verdict
        upload = await transaction.get(schema.UPLOADS, version)
        if upload is None:  # A repeat of a commit whose reply was lost gets the same answer.
            if manifest := await transaction.get(schema.MANIFESTS, version):
                if manifest.parts != request.parts:
                    raise LeaseExpired("The upload has been committed, with other parts.")
                return manifest, None
            ended = await transaction.get(schema.ENDED, version)
            if ended and ended.committed_at is not None:
                return ended.committed_at, None
        upload = _leased(state, upload)
        await record_segment(state, transaction, version, request.last_segment)
        await _require_whole(state, request)
        if verdict is None:
            verdict = await commit_check.judge(state, request, fresh=version in state.fresh_uploads)
        verdict.require_safe(upload.key, require_full=require_full)
        await _require_conditions(transaction, upload, request.condition)
        close_upload(transaction, version, upload)
        manifest = Manifest(
            bucket=upload.bucket,
            key=upload.key,
            version=version,
            parts=request.parts,
            committed_at=wall_clock.now(),
            sequence=await next_sequence(transaction, object_key(upload.bucket, upload.key)),
            metadata=request.metadata,
            attributes=request.attributes,
        )
        if overwritten := await publish(transaction, manifest):
            transaction.put(schema.UNSEALED, overwritten, schema.UnsealedOverwrite(version))
        return manifest, overwritten

    outcome, overwritten = await state.catalog.transact(attempt)
    await tidy_after(state, overwritten)
    if request.parts[0].number:  # Only the parts of a multipart upload are numbered from 1.
        await state.catalog.clear(schema.PARTS, f"{version}/")
    if not isinstance(outcome, Manifest):  # A repeat, and the version has ended since.
        return api.Committed(outcome)
    unsealed = await commit_records.announce_commit(state, outcome)
    if overwritten:
        await commit_records.note_sealed(state, overwritten)
    if verdict is None:  # A repeat is never refused, but it too names the nodes that lack chunks.
        verdict = await commit_check.judge(state, request, fresh=True)
    return api.Committed(outcome.committed_at, tuple(sorted({*unsealed, *verdict.lacking_nodes})))


async def abort(state: State, request: api.AbortUpload) -> Nothing:
    """Ends an upload without committing it. One that has already been committed is left alone."""

    async def attempt(transaction: Transaction) -> str | None:
        if (upload := await transaction.get(schema.UPLOADS, request.version)) is None:
            return None
        close_upload(transaction, request.version, upload)
        end_version(transaction, request.version, committed_at=None)
        return request.version

    await tidy_after(state, await state.catalog.transact(attempt))
    return Nothing()


async def terms(state: State, version: str) -> api.Upload:
    """Returns what a client needs in order to write: a lease time, a grant and the placements."""
    node_map = await state.membership.node_map()
    return api.Upload(
        store=state.shape.id,
        version=version,
        lease_s=state.settings.upload_lease,
        grant=state.signer.grant(Operation.WRITE, version),
        coded=await state.layouts.for_new_data(state.shape.coded, node_map),
        small=await state.layouts.for_new_data(state.shape.small, node_map),
        small_below_bytes=state.settings.small_object_size,
    )


def lease_length_s(state: State, upload: schema.OpenUpload) -> float:
    settings = state.settings
    return settings.upload_lease if upload.attempts is None else settings.multipart_lease


def _leased(state: State, upload: schema.OpenUpload | None) -> schema.OpenUpload:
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


async def _require_whole(state: State, request: api.CommitUpload) -> None:
    """Refuse a manifest that promises a byte for which no segment was recorded."""
    last = request.last_segment
    segments = {last.name: last} if last else {}
    if sum(part.coded_bytes for part in request.parts) > (last.size_bytes if last else 0):
        async for _, segment in state.catalog.walk(schema.SEGMENTS, f"{request.version}/"):
            segments[segment.name] = segment
    for part in request.parts:
        segment_bytes = (await state.layouts.profile(part.profile)).segment_data_bytes
        for index, offset in enumerate(range(0, part.coded_bytes, segment_bytes)):
            found = segments.get(SegmentName(request.version, part.number, index))
            if (
                found is None
                or found.size_bytes != min(segment_bytes, part.coded_bytes - offset)
                or (await state.layouts.placement(found.placement)).profile != part.profile
            ):
                raise InvalidRequest(f"Segment {index} of part {part.number} was not recorded.")


async def _require_conditions(
    transaction: Transaction, upload: schema.OpenUpload, condition: api.Condition
) -> None:
    if upload.existing_bucket:
        await existing_bucket(transaction, upload.bucket)
    if condition.match or condition.none_match:
        current = await transaction.get(schema.OBJECTS, object_key(upload.bucket, upload.key))
        if condition.match and current is None:
            raise NotFound("There is no object for the condition to match. Nothing was committed.")
        tags = {"*", entity_tag(current.version, current.etag)} if current else set()
        unmatched = condition.match and tags.isdisjoint(condition.match)
        if unmatched or tags.intersection(condition.none_match):
            raise PreconditionFailed(
                "The object is not as the condition asks. Nothing was committed."
            )


async def publish(transaction: Transaction, manifest: Manifest) -> str | None:
    """Make a version current, and return the one that it overwrites."""
    bucket = await transaction.get(schema.BUCKETS, manifest.bucket)
    if bucket is None or bucket.closing:
        opened = replace(bucket or schema.Bucket(manifest.committed_at), closing=False)
        transaction.put(schema.BUCKETS, manifest.bucket, opened)
    key = object_key(manifest.bucket, manifest.key)
    previous = await transaction.get(schema.OBJECTS, key)
    if previous:
        end_version(transaction, previous.version, previous.committed_at)
    current = schema.CurrentVersion(
        manifest.version, manifest.size_bytes, manifest.committed_at, manifest.attributes.get(ETAG)
    )
    transaction.delete(schema.UPLOADS, manifest.version)
    transaction.put(schema.MANIFESTS, manifest.version, manifest)
    transaction.put(schema.OBJECTS, key, current)
    return previous.version if previous else None


ENDPOINTS: Endpoints = (
    Endpoint(api.BEGIN_UPLOAD, begin),
    Endpoint(api.EXTEND_UPLOAD, extend),
    Endpoint(api.COMMIT_UPLOAD, commit),
    Endpoint(api.COMMIT_FULL_UPLOAD, partial(commit, require_full=True)),
    Endpoint(api.FIND_DETOUR, find_detour),
    Endpoint(api.ABORT_UPLOAD, abort),
)
