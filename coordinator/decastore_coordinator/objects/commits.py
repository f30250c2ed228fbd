"""The commit of an upload, which makes it the current version of its key in one transaction."""

from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.encryption import policy
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.objects import commit_check, publishing, uploads
from decastore_coordinator.objects.committed import (
    close_upload,
)
from decastore_coordinator.objects.publishing import Published
from decastore_coordinator.state import State
from decastore_protocol.api import coordinator as api
from decastore_protocol.api.packs import PACKS_BUCKET
from decastore_protocol.errors import (
    InvalidRequest,
    LeaseExpired,
    Unreachable,
)
from decastore_protocol.formats.encryption import Encryption
from decastore_protocol.formats.records import Manifest
from decastore_protocol.limits import check_metadata


async def commit(state: State, offer: api.OfferUpload, *, by_v1: bool = False) -> api.CommitOutcome:
    """Makes the upload the key's current version. Of two commits, the later one wins.

    It is safe to repeat: a client whose reply was lost is told again that the commit succeeded.
    """
    request, version = offer.commit, offer.commit.version
    check_metadata(request.metadata)
    check_metadata(request.attributes)
    parts, last = request.parts, request.last_segment
    verdict: commit_check.Verdict | None = None
    judged_for = state.shape
    given = await policy.wrapped(state, offer.data_key, offer.salts)

    async def attempt(transaction: Transaction) -> Published | api.CommitOutcome:
        nonlocal verdict, judged_for
        upload = await transaction.get(schema.UPLOADS, version)
        if upload is None and (earlier := await _earlier_commit(transaction, request)):
            return earlier
        if (upload := uploads.leased(state, upload)).rewrites or upload.bucket == PACKS_BUCKET:
            raise InvalidRequest("The upload is a rewrite or a pack, and cannot become an object.")
        encryption = await policy.of_upload(state, transaction, upload, offer, given)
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
        spared = by_v1 and state.descriptor.spares_v1_objects
        return await _publish_upload(state, transaction, upload, request, encryption, spared)

    outcome = await state.catalog.transact(attempt)
    if not isinstance(outcome, Published):
        return outcome
    if outcome.manifest.parts[0].number:  # Only a multipart upload numbers its parts from 1.
        await state.catalog.clear(schema.PARTS, f"{version}/")
    unsealed = await publishing.announce(state, [outcome])
    if verdict is None:  # A repeat is never refused, but it too names the nodes that lack chunks.
        manifest = outcome.manifest
        parts = tuple(extent.part for extent in manifest.content)
        verdict = await commit_check.judge(state, manifest.blobs[0], parts, None, fresh=True)
    lacking = tuple(sorted({*unsealed, *verdict.lacking_nodes}))
    committed = api.Committed(outcome.manifest.committed_at, lacking)
    return api.CommitOutcome(committed, verdict.survives, version_id=outcome.version_id)


async def commit_v1(state: State, request: api.CommitUpload) -> api.Committed:
    offer = api.OfferUpload(request, require_full=False, can_recode=False)
    outcome = await commit(state, offer, by_v1=True)
    if outcome.committed is None:
        raise Unreachable("The upload was not committed. Try again.")
    return outcome.committed


async def _earlier_commit(
    transaction: Transaction, request: api.CommitUpload
) -> Published | api.CommitOutcome | None:
    if manifest := await transaction.get(schema.MANIFESTS, request.version):
        if manifest.parts != request.parts:
            raise LeaseExpired("The upload has been committed, with other parts.")
        return await publishing.published_before(transaction, manifest)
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
    state: State,
    transaction: Transaction,
    upload: schema.OpenUpload,
    request: api.CommitUpload,
    encryption: Encryption | None,
    by_v1: bool,
) -> Published:
    bucket, key = upload.bucket, upload.key
    await publishing.require_conditions(
        transaction, bucket, key, request.condition, bucket_exists=upload.existing_bucket
    )
    close_upload(transaction, request.version, upload)
    draft = Manifest(
        bucket=bucket,
        key=key,
        version=request.version,
        parts=request.parts,
        committed_at=0.0,
        sequence=0,
        metadata=request.metadata,
        attributes=request.attributes,
        put_by_v1=by_v1,
        encryption=encryption,
    )
    return await publishing.publish_new(state, transaction, draft)


ENDPOINTS: Endpoints = (Endpoint(api.COMMIT_UPLOAD, commit_v1), Endpoint(api.OFFER_UPLOAD, commit))
