"""Takes a pack of new objects. Each is committed or refused by itself, as a put would be."""

from functools import partial

from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.steps import Step
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.objects import blobs, commit_check, publishing, uploads
from decastore_coordinator.objects.committed import object_key, tidy_after
from decastore_coordinator.objects.publishing import Published
from decastore_coordinator.packs import queues
from decastore_coordinator.packs import uploads as pack_uploads
from decastore_coordinator.state import State
from decastore_protocol.api import packs as api
from decastore_protocol.api.batches import Refusal
from decastore_protocol.errors import DecastoreError, InvalidRequest
from decastore_protocol.formats.descriptor import Shape
from decastore_protocol.formats.records import Manifest, Part
from decastore_protocol.limits import check_bucket, check_metadata
from decastore_protocol.net.transport import Nothing
from decastore_protocol.runtime import ids, wall_clock


async def begin(state: State, _: Nothing) -> api.PackBegun:
    old_nodes = state.registry.first_release(await state.membership.node_map())
    if state.descriptor.format == 1 or old_nodes or not state.settings.packing:
        return api.PackBegun(None)
    await state.catalog.engine.require_room()
    upload = await uploads.terms(state, blob := ids.random_hex(16))
    record = schema.OpenUpload(api.PACKS_BUCKET, blob, wall_clock.now() + upload.lease_s)
    # As for any upload, a write that timed out must not land later and reopen it.
    await state.catalog.create(schema.UPLOADS, blob, record, [*schema.STAGES, schema.RELEASED])
    state.fresh_uploads.add(blob)
    return api.PackBegun(upload)


async def commit(state: State, request: api.CommitPack) -> api.PackCommitted:
    """It is safe to repeat: an object that an earlier attempt has committed is never refused."""
    pack, committer = request.pack, _Committer(state, request)
    if await state.catalog.get(schema.UPLOADS, pack.blob):
        await uploads.require_whole(state, pack.blob, [pack.part], pack.last_segment)
        recode = (await committer.verdict(state.shape)).recode
        if (
            recode
            and request.can_recode
            and not await blobs.manifest_using(state.catalog, pack.blob)
        ):
            return api.PackCommitted((), recode=recode[pack.part.number])
    versions = [publishing.version_in_batch(pack.blob, n) for n in range(len(request.objects))]
    steps: list[Step[Published | None]] = [
        Step(partial(committer.commit, new, v), publishing.likely_reads(new.bucket, new.key, v))
        for new, v in zip(request.objects, versions, strict=True)
    ]
    outcomes = await pack_uploads.commit_objects(state, pack, steps)
    published = [each for each in outcomes if isinstance(each, Published)]
    if not published:
        await tidy_after(state, [pack.blob])
    lacking = set(await publishing.announce(state, published, pack.blob))
    verdict = await committer.verdict(state.shape) if committer.judged or published else None
    return api.PackCommitted(
        outcomes=tuple(
            Refusal.of(outcome) if isinstance(outcome, DecastoreError) else version
            for version, outcome in zip(versions, outcomes, strict=True)
        ),
        survives=verdict.survives if verdict else None,
        lacking_nodes=tuple(sorted(lacking.union(verdict.lacking_nodes if verdict else ()))),
    )


class _Committer:
    def __init__(self, state: State, request: api.CommitPack) -> None:
        self._state = state
        self._request = request
        self._pack = request.pack
        self._undersized = queues.is_undersized(request.pack.part.size_bytes, len(request.objects))
        self._admitted: Transaction | None = None
        self.judged: tuple[Shape, commit_check.Verdict] | None = None

    async def verdict(self, shape: Shape) -> commit_check.Verdict:
        """The pack is judged once, and again if the store's shape has changed since."""
        if self.judged is None or self.judged[0] != shape:
            state, pack = self._state, self._pack
            fresh = pack.blob in state.fresh_uploads
            judging = commit_check.judge(
                state, pack.blob, [pack.part], pack.last_segment, fresh=fresh
            )
            self.judged = shape, await judging
        return self.judged[1]

    async def commit(
        self, new: api.NewObject, version: str, transaction: Transaction
    ) -> Published | None:
        """Returns None if an earlier attempt has committed the version, and it has ended since."""
        check_bucket(new.bucket)
        object_key(new.bucket, new.key)
        check_metadata(new.metadata)
        check_metadata(new.attributes)
        if earlier := await transaction.get(schema.MANIFESTS, version):
            return Published(earlier)
        if await transaction.get(schema.ENDED, version):
            return None
        await publishing.require_conditions(
            transaction, new.bucket, new.key, new.condition, bucket_exists=new.existing_bucket
        )
        await self._admit(new.key, transaction)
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
        )
        published = await publishing.publish_new(transaction, draft, self._pack.blob)
        if self._undersized:
            queues.enqueue(transaction, published.manifest)
        return published

    async def _admit(self, key: str, transaction: Transaction) -> None:
        """Makes the transaction depend on the lease and on the shape that the pack was judged for.

        Otherwise a commit could slip past the end of a reshape, onto clusters that have left.
        """
        if transaction is not self._admitted:
            state = self._state
            if (await pack_uploads.require_recorded(state, self._pack, transaction)).rewrites:
                raise InvalidRequest("The pack is for objects that are stored already.")
            verdict = await self.verdict((await state.descriptors.refresh(transaction)).shape)
            verdict.require_safe(key, state.write_margin, require_full=self._request.require_full)
            self._admitted = transaction


ENDPOINTS: Endpoints = (Endpoint(api.BEGIN_PACK, begin), Endpoint(api.COMMIT_PACK, commit))
