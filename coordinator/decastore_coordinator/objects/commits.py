"""The commit of an upload, which makes it the current version of its key in one transaction."""

from dataclasses import dataclass

from msgspec.structs import replace

from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.objects import blobs, commit_check, commit_records, uploads
from decastore_coordinator.objects.buckets import existing_bucket
from decastore_coordinator.objects.committed import (
    close_upload,
    current_manifest,
    end_committed,
    object_key,
    tidy_after,
)
from decastore_coordinator.objects.sequences import next_sequence
from decastore_coordinator.state import State
from decastore_protocol.api import coordinator as api
from decastore_protocol.errors import (
    InvalidRequest,
    LeaseExpired,
    NotFound,
    PreconditionFailed,
    Unreachable,
)
from decastore_protocol.formats.bucket_settings import owning_bucket
from decastore_protocol.formats.records import ETAG, Manifest, entity_tag
from decastore_protocol.limits import check_metadata
from decastore_protocol.runtime import wall_clock


@dataclass(frozen=True)
class _Published:
    manifest: Manifest
    overwritten: Manifest | None = None


async def commit(state: State, offer: api.OfferUpload) -> api.CommitOutcome:
    """Makes the upload the key's current version. Of two commits, the later one wins.

    It is safe to repeat: a client whose reply was lost is told again that the commit succeeded.
    """
    request, version = offer.commit, offer.commit.version
    check_metadata(request.metadata)
    check_metadata(request.attributes)
    parts, last = request.parts, request.last_segment
    verdict: commit_check.Verdict | None = None
    judged_for = state.shape

    async def attempt(transaction: Transaction) -> _Published | api.CommitOutcome:
        nonlocal verdict, judged_for
        upload = await transaction.get(schema.UPLOADS, version)
        if upload is None and (earlier := await _earlier_commit(transaction, request)):
            return earlier
        if (upload := uploads.leased(state, upload)).rewrites:
            raise InvalidRequest("The upload belongs to a rewrite, and cannot become an object.")
        await uploads.record_segment(state, transaction, version, last)
        await uploads.require_whole(state, version, parts, last)
        # Otherwise the commit could slip past the end of a reshape, onto clusters that have left.
        shape = (await state.descriptors.refresh(transaction)).shape
        if verdict is None or shape != judged_for:
            judged_for = shape
            fresh = version in state.fresh_uploads
            verdict = await commit_check.judge(state, version, parts, last, fresh=fresh)
        if verdict.recode and offer.can_recode:
            await uploads.renew(state, transaction, version)
            return await _ask_to_recode(state, request, verdict)
        verdict.require_safe(upload.key, state.write_margin, require_full=offer.require_full)
        return await _publish_upload(transaction, upload, request)

    outcome = await state.catalog.transact(attempt)
    if not isinstance(outcome, _Published):
        return outcome
    unsealed = await _announce(state, outcome)
    if verdict is None:  # A repeat is never refused, but it too names the nodes that lack chunks.
        manifest = outcome.manifest
        parts = tuple(extent.part for extent in manifest.content)
        verdict = await commit_check.judge(state, manifest.blobs[0], parts, None, fresh=True)
    lacking = tuple(sorted({*unsealed, *verdict.lacking_nodes}))
    return api.CommitOutcome(
        api.Committed(outcome.manifest.committed_at, lacking), verdict.survives
    )


async def commit_v1(state: State, request: api.CommitUpload) -> api.Committed:
    outcome = await commit(state, api.OfferUpload(request, require_full=False, can_recode=False))
    if outcome.committed is None:
        raise Unreachable("The upload was not committed. Try again.")
    return outcome.committed


async def _earlier_commit(
    transaction: Transaction, request: api.CommitUpload
) -> _Published | api.CommitOutcome | None:
    if manifest := await transaction.get(schema.MANIFESTS, request.version):
        if manifest.parts != request.parts:
            raise LeaseExpired("The upload has been committed, with other parts.")
        return _Published(manifest)
    ended = await transaction.get(schema.ENDED, request.version)
    if ended and ended.committed_at is not None:
        return api.CommitOutcome(api.Committed(ended.committed_at), survives=None)
    return None


async def _ask_to_recode(
    state: State, request: api.CommitUpload, verdict: commit_check.Verdict
) -> api.CommitOutcome:
    parts = tuple(part for part in request.parts if part.number in verdict.recode)
    profiles = {part.profile: await state.layouts.profile(part.profile) for part in parts}
    layouts = {part.profile: verdict.recode[part.number] for part in parts}
    return api.CommitOutcome(None, verdict.survives, parts, profiles, layouts)


async def _publish_upload(
    transaction: Transaction, upload: schema.OpenUpload, request: api.CommitUpload
) -> _Published:
    await _require_conditions(transaction, upload, request.condition)
    close_upload(transaction, request.version, upload)
    manifest = Manifest(
        bucket=upload.bucket,
        key=upload.key,
        version=request.version,
        parts=request.parts,
        committed_at=wall_clock.now(),
        sequence=await next_sequence(transaction, object_key(upload.bucket, upload.key)),
        metadata=request.metadata,
        attributes=request.attributes,
    )
    if overwritten := await publish(transaction, manifest):
        mark = schema.UnsealedOverwrite(request.version)
        transaction.put(schema.UNSEALED, overwritten.version, mark)
    return _Published(manifest, overwritten)


async def _announce(state: State, published: _Published) -> tuple[str, ...]:
    """Tidies the catalog and sends the seals. Returns the names of the keepers that missed one."""
    manifest, overwritten = published.manifest, published.overwritten
    await tidy_after(state, overwritten.blobs if overwritten else ())
    if manifest.parts[0].number:  # Only the parts of a multipart upload are numbered from 1.
        await state.catalog.clear(schema.PARTS, f"{manifest.version}/")
    unsealed = await commit_records.announce_commit(state, manifest)
    if overwritten:
        await commit_records.note_sealed(state, overwritten.version)
    return unsealed


async def _require_conditions(
    transaction: Transaction, upload: schema.OpenUpload, condition: api.Condition
) -> None:
    if upload.existing_bucket:
        await existing_bucket(transaction, owning_bucket(upload.bucket, upload.key))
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
    transaction.delete(schema.UPLOADS, manifest.version)
    blobs.save_manifest(transaction, None, manifest)
    transaction.put(schema.OBJECTS, key, current)
    return previous


ENDPOINTS: Endpoints = (Endpoint(api.COMMIT_UPLOAD, commit_v1), Endpoint(api.OFFER_UPLOAD, commit))
