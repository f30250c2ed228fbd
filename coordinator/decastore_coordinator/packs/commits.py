"""Takes a pack of new objects. Each is committed or refused by itself, as a put would be."""

from functools import partial

from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.steps import Step
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.encryption import keyring, policy
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.objects import blobs, publishing, uploads
from decastore_coordinator.objects.committed import object_key, tidy_after
from decastore_coordinator.objects.publishing import Published
from decastore_coordinator.packs import queues
from decastore_coordinator.packs import uploads as pack_uploads
from decastore_coordinator.packs.admission import Admission
from decastore_coordinator.state import State
from decastore_protocol.api import packs as api
from decastore_protocol.api.batches import Refusal
from decastore_protocol.errors import DecastoreError
from decastore_protocol.formats.encryption import Encryption
from decastore_protocol.formats.records import Manifest, Part
from decastore_protocol.limits import check_bucket, check_metadata


async def begin(state: State, request: api.BeginPack) -> api.PackBegun:
    old_nodes = state.registry.first_release(await state.membership.node_map())
    if state.descriptor.format == 1 or old_nodes or not state.settings.packing:
        return api.PackBegun(None)
    encrypted = [b for b in request.buckets if await policy.is_required(state, state.catalog, b)]
    if encrypted or request.encrypt:
        await keyring.ready(state)
    return api.PackBegun(await pack_uploads.open_pack(state), tuple(encrypted))


async def commit(state: State, request: api.CommitPack) -> api.PackCommitted:
    """It is safe to repeat: an object that an earlier attempt has committed is never refused."""
    pack, committer = request.pack, _Committer(state, request)
    admission = committer.admission
    if await state.catalog.get(schema.UPLOADS, pack.blob):
        await uploads.require_whole(state, pack.blob, [pack.part], pack.last_segment)
        recode = (await admission.verdict(state.shape)).recode
        if (
            recode
            and request.can_recode
            and not await blobs.manifest_using(state.catalog, pack.blob)
        ):
            return api.PackCommitted((), recode=recode[pack.part.number])
    versions = [publishing.version_in_batch(pack.blob, n) for n in range(len(request.objects))]
    steps: list[Step[Published | None]] = []
    for new, version in zip(request.objects, versions, strict=True):
        encryption = await policy.wrapped(state, new.data_key, new.salt)
        reads = publishing.likely_reads(new.bucket, new.key, version)
        steps.append(Step(partial(committer.commit, new, version, encryption), reads))
    outcomes = await pack_uploads.commit_objects(state, pack, steps)
    published = [each for each in outcomes if isinstance(each, Published)]
    if not published:
        await tidy_after(state, [pack.blob])
    lacking = set(await publishing.announce(state, published, pack.blob))
    verdict = await admission.verdict(state.shape) if admission.judged or published else None
    return api.PackCommitted(
        outcomes=tuple(
            Refusal.of(outcome) if isinstance(outcome, DecastoreError) else version
            for version, outcome in zip(versions, outcomes, strict=True)
        ),
        survives=verdict.survives if verdict else None,
        lacking_nodes=tuple(sorted(lacking.union(verdict.lacking_nodes if verdict else ()))),
        version_ids={
            each.manifest.version: each.version_id for each in published if each.version_id
        },
    )


class _Committer:
    def __init__(self, state: State, request: api.CommitPack) -> None:
        self._state = state
        self._pack = request.pack
        self._undersized = queues.is_undersized(request.pack.part.size_bytes, len(request.objects))
        self.admission = Admission(state, request.pack, require_full=request.require_full)

    async def commit(
        self,
        new: api.NewObject,
        version: str,
        encryption: Encryption | None,
        transaction: Transaction,
    ) -> Published | None:
        """Returns None if an earlier attempt has committed the version, and it has ended since."""
        check_bucket(new.bucket)
        object_key(new.bucket, new.key)
        check_metadata(new.metadata)
        check_metadata(new.attributes)
        if earlier := await transaction.get(schema.MANIFESTS, version):
            return await publishing.published_before(transaction, earlier)
        if await transaction.get(schema.ENDED, version):
            return None
        await publishing.require_conditions(
            transaction, new.bucket, new.key, new.condition, bucket_exists=new.existing_bucket
        )
        await policy.require_fit(
            self._state, transaction, new.bucket, new.key, encryption, [new.slot.size_bytes]
        )
        await self.admission.admit(new.key, transaction)
        extent = pack_uploads.extent_of(self._pack, new.slot)
        draft = Manifest(
            bucket=new.bucket,
            key=new.key,
            version=version,
            parts=(Part(0, extent.size_bytes, extent.part.profile),),
            committed_at=0.0,
            sequence=0,
            metadata=new.metadata,
            attributes=new.attributes,
            extents=(extent,),
            encryption=encryption,
        )
        published = await publishing.publish_new(self._state, transaction, draft, self._pack.blob)
        if self._undersized:
            queues.enqueue(transaction, published.manifest)
        return published


ENDPOINTS: Endpoints = (Endpoint(api.BEGIN_PACK, begin), Endpoint(api.COMMIT_PACK, commit))
