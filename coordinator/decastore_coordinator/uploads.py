"""The life of an upload: a lease, segments recorded under it, and one atomic commit."""

from msgspec.structs import replace

from decastore_coordinator import sealing
from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.holdings import save_segment, segment_key
from decastore_coordinator.objects import end_version, object_key, tidy_after
from decastore_coordinator.sequences import next_sequence
from decastore_coordinator.state import State
from decastore_protocol import coordinator_api as api
from decastore_protocol import world
from decastore_protocol.errors import InvalidRequest, LeaseExpired, WriteRefused
from decastore_protocol.grants import Operation
from decastore_protocol.limits import check_metadata
from decastore_protocol.net.transport import Nothing
from decastore_protocol.profiles import code_of
from decastore_protocol.records import Manifest, Segment


async def begin(state: State, name: api.ObjectName) -> api.Upload:
    object_key(name.bucket, name.key)
    await state.catalog.engine.require_room()
    upload = await _terms(state, world.random_hex(16))
    record = schema.OpenUpload(name.bucket, name.key, world.now() + upload.lease_s)
    # So that a write which timed out cannot land later, and open a finished upload again.
    stages = (schema.UPLOADS, schema.MANIFESTS, schema.ENDED)
    await state.catalog.create(schema.UPLOADS, upload.version, record, unless_in=stages)
    return upload


async def extend(state: State, request: api.ExtendUpload) -> api.Upload:
    async def attempt(transaction: Transaction) -> None:
        upload = _leased(await transaction.get(schema.UPLOADS, request.version))
        renewed = replace(upload, expires_at=world.now() + state.settings.upload_lease)
        transaction.put(schema.UPLOADS, request.version, renewed)
        await _record(state, transaction, request.version, request.segment)

    await state.catalog.transact(attempt)
    return await _terms(state, request.version)


async def commit(state: State, request: api.CommitUpload) -> api.Committed:
    """Point the key at the new version. The order of commits is the order of versions."""
    check_metadata(request.metadata)
    version = request.version

    async def attempt(transaction: Transaction) -> tuple[Manifest | float, str | None]:
        upload = await transaction.get(schema.UPLOADS, version)
        if upload is None:  # A repeat of a commit whose reply was lost gets the same answer.
            if manifest := await transaction.get(schema.MANIFESTS, version):
                return manifest, None
            ended = await transaction.get(schema.ENDED, version)
            if ended and ended.committed_at is not None:
                return ended.committed_at, None
        upload = _leased(upload)
        await _record(state, transaction, version, request.last_segment)
        await _require_whole(state, request)
        manifest = Manifest(
            bucket=upload.bucket,
            key=upload.key,
            version=version,
            parts=request.parts,
            committed_at=world.now(),
            sequence=await next_sequence(transaction, object_key(upload.bucket, upload.key)),
            metadata=request.metadata,
        )
        return manifest, await publish(transaction, manifest)

    outcome, overwritten = await state.catalog.transact(attempt)
    await tidy_after(state, overwritten)
    if not isinstance(outcome, Manifest):  # Only its time is left: a later version has ended it.
        return api.Committed(outcome)
    return api.Committed(outcome.committed_at, await sealing.announce_commit(state, outcome))


async def abort(state: State, request: api.AbortUpload) -> Nothing:
    """Give an upload up. If it was committed after all, it stays so."""

    async def attempt(transaction: Transaction) -> str | None:
        if await transaction.get(schema.UPLOADS, request.version) is None:
            return None
        end_version(transaction, request.version, committed_at=None)
        return request.version

    await tidy_after(state, await state.catalog.transact(attempt))
    return Nothing()


async def _terms(state: State, version: str) -> api.Upload:
    roster = await state.membership.roster()
    return api.Upload(
        store=state.shape.id,
        version=version,
        lease_s=state.settings.upload_lease,
        grant=state.signer.grant(Operation.WRITE, version),
        coded=await state.sites.for_new_data(state.shape.coded, roster),
        small=await state.sites.for_new_data(state.shape.small, roster),
        small_below_bytes=state.settings.small_object_size,
    )


def _leased(upload: schema.OpenUpload | None) -> schema.OpenUpload:
    if upload is None or upload.expires_at < world.now():
        raise LeaseExpired(
            "The upload's lease ran out while its client was silent, and nothing was committed. "
            "Put the object again."
        )
    return upload


async def _record(
    state: State, transaction: Transaction, version: str, segment: Segment | None
) -> None:
    if segment is None:
        return
    profile = await state.sites.profile((await state.sites.placement(segment.placement)).profile)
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
    for part in request.parts:
        segment_bytes = (await state.sites.profile(part.profile)).segment_data_bytes
        segments = {last.name.index: last} if last and last.name.part == part.number else {}
        if part.coded_bytes > sum(segment.size_bytes for segment in segments.values()):
            prefix = f"{request.version}/{part.number:08x}/"
            async for _, segment in state.catalog.walk(schema.SEGMENTS, prefix):
                segments[segment.name.index] = segment
        for index, offset in enumerate(range(0, part.coded_bytes, segment_bytes)):
            found = segments.get(index)
            if (
                found is None
                or found.size_bytes != min(segment_bytes, part.coded_bytes - offset)
                or (await state.sites.placement(found.placement)).profile != part.profile
            ):
                raise InvalidRequest(f"Segment {index} of part {part.number} was not recorded.")


async def publish(transaction: Transaction, manifest: Manifest) -> str | None:
    """Make a version current, and return the one that it overwrites."""
    if await transaction.get(schema.BUCKETS, manifest.bucket) is None:
        transaction.put(schema.BUCKETS, manifest.bucket, schema.Bucket(manifest.committed_at))
    key = object_key(manifest.bucket, manifest.key)
    previous = await transaction.get(schema.OBJECTS, key)
    if previous:
        end_version(transaction, previous.version, previous.committed_at)
    current = schema.CurrentVersion(manifest.version, manifest.size_bytes, manifest.committed_at)
    transaction.delete(schema.UPLOADS, manifest.version)
    transaction.put(schema.MANIFESTS, manifest.version, manifest)
    transaction.put(schema.OBJECTS, key, current)
    return previous.version if previous else None
