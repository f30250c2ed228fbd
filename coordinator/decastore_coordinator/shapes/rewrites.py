"""A rewrite moves a version's bytes to a new blob. The version itself stays as users know it.

1. `begin` opens an upload for the new blob, and notes the generation of the manifest.
2. The client reads the version, stores it under the store's shape, and has every chunk read back.
3. `switch` points the manifest at the new blob, if its generation is still the same. It then sends
   the new seal, and releases the old blob only when every keeper has that.
4. `free` deletes the old shards, during a reshape. Otherwise gc does, after its grace time.

It can be cut anywhere. Before the switch, the upload's lease runs out and gc frees the new blob.
After it, gc sends the seals and frees the old one. A delete, an overwrite or another rewrite that
comes first makes the switch fail, and nothing but the work is lost.
"""

from collections import defaultdict

from msgspec.structs import replace

from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.tables import Reader, Transaction
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.objects import blobs, commit_check, commit_records, committed, uploads
from decastore_coordinator.objects.committed import close_upload, end_version, tidy_after
from decastore_coordinator.objects.sequences import next_generation
from decastore_coordinator.recovery.progress import recovery_progress
from decastore_coordinator.repair.holdings import drop_segments, segment_key
from decastore_coordinator.shapes import protection, superseded
from decastore_coordinator.shapes.changes import require_current_nodes
from decastore_coordinator.shapes.stale import Staleness
from decastore_coordinator.state import State
from decastore_coordinator.status.redundancy import Redundancy
from decastore_protocol.api import shapes as api
from decastore_protocol.api.node import DROP_SHARDS, MAX_DROPPED_SEGMENTS, DropShards
from decastore_protocol.api.packs import PACKS_BUCKET
from decastore_protocol.errors import Conflict, InvalidRequest
from decastore_protocol.formats.records import Extent, Manifest, Segment, SegmentName
from decastore_protocol.grants import ANY_VERSION
from decastore_protocol.runtime import wall_clock
from decastore_protocol.runtime.tasks import together

DROP_STALL_S = 15.0


async def begin(state: State, request: api.BeginRewrite) -> api.RewriteBegun:
    version, blob = request.version, request.blob
    await require_sound_catalog(state, state.catalog)
    node_map = await state.membership.node_map()
    require_current_nodes(state, node_map)
    manifest = await state.catalog.get(schema.MANIFESTS, version)
    if not manifest or not await Staleness(state, state.descriptor, node_map).of_version(manifest):
        return api.RewriteBegun(None)
    await state.catalog.engine.require_room()
    terms = await uploads.terms(state, blob, rewriting=True)
    layout = terms.small if manifest.content_bytes < terms.small_below_bytes else terms.coded
    await protection.require_no_weaker(state, [manifest], [Redundancy.if_written(layout, node_map)])
    upload = schema.OpenUpload(manifest.bucket, manifest.key, 0.0)
    if not await take_lease(state, blob, upload, manifest):
        return api.RewriteBegun(None, busy=True)
    return api.RewriteBegun(api.RewriteTask(await committed.located(state, manifest, 0), terms))


async def take_lease(state: State, blob: str, upload: schema.OpenUpload, old: Manifest) -> bool:
    """Opens the upload of a new blob for a version. False if another client is rewriting that."""
    lease_s = state.settings.repair_lease

    async def attempt(transaction: Transaction) -> bool:
        if await transaction.get(schema.MANIFESTS, old.version) != old:
            return False  # Another client has just finished with it.
        if held := await transaction.get(schema.REWRITING, old.version):
            other = await transaction.get(schema.UPLOADS, held.blob)
            if other and not state.clock.abandoned(other.expires_at, lease_s):
                return held.blob == blob and other.generation == old.generation
        closed = await transaction.get(schema.ENDED, blob) or await transaction.get(
            schema.RELEASED, blob
        )
        if closed or await blobs.owner_of(transaction, blob):
            return False  # A request that was delayed must not reopen a rewrite that is over.
        leased = replace(upload, expires_at=wall_clock.now() + lease_s)
        leased = replace(leased, rewrites=old.version, generation=old.generation)
        transaction.put(schema.UPLOADS, blob, leased)
        transaction.put(schema.REWRITING, old.version, schema.Rewriting(blob))
        return True

    return await state.catalog.transact(attempt)


async def switch(state: State, request: api.SwitchRewrite) -> api.Switched:
    version, blob = request.version, request.blob
    left: tuple[str, ...] = ()

    async def attempt(transaction: Transaction) -> Manifest | None:
        nonlocal left
        upload = await transaction.get(schema.UPLOADS, blob)
        old = await transaction.get(schema.MANIFESTS, version)
        if upload is None and old and blob in old.blobs:  # A repeat, whose first reply was lost.
            return old
        if (upload := uploads.leased(state, upload)).rewrites != version or (
            upload.bucket == PACKS_BUCKET
        ):
            raise InvalidRequest("The upload is not a rewrite of that version.")
        await require_sound_catalog(state, transaction)
        close_upload(transaction, blob, upload)
        if old is None or old.generation != upload.generation:
            end_version(transaction, blob, committed_at=None)
            return None
        await uploads.record_segment(state, transaction, blob, request.last_segment)
        await state.descriptors.refresh(transaction)
        await _require_fit_to_replace(state, old, request)
        generation = await next_generation(transaction, old)
        new = replace(old, extents=(Extent.whole(blob, request.part),), generation=generation)
        blobs.save_manifest(transaction, old, new)
        left = old.blobs
        return new

    if (manifest := await state.catalog.transact(attempt)) is None:
        await tidy_after(state, [blob])
        return api.Switched(switched=False)
    await tidy_after(state, left)
    if await commit_records.announce_commits(state, [manifest]):  # Some keeper has missed the seal.
        return api.Switched(switched=True)
    await superseded.release(state, [(each, version, manifest) for each in left])
    return api.Switched(switched=True, to_free=left if state.descriptor.former else ())


async def free(state: State, request: api.FreeBlobs) -> api.BlobsFreed:
    """Frees segments of released blobs, without waiting for readers in flight.

    Those find the new blobs by themselves. The records in RELEASED stay, so gc deletes whatever is
    left on a node that does not answer.
    """
    await require_sound_catalog(state, state.catalog)
    segments: list[Segment] = []
    for blob in request.blobs:
        if room := MAX_DROPPED_SEGMENTS - len(segments):
            segments += await _segments_to_free(state, blob, room)
    by_node: dict[str, list[tuple[SegmentName, int]]] = defaultdict(list)
    for segment in segments:
        for node_id in (await state.layouts.placement(segment.placement)).shares():
            by_node[node_id].append((segment.name, len(segment.stripes)))
        await drop_segments(state.catalog, segment_key(segment.name))
    node_map = await state.membership.node_map()
    answers = await together(
        state.nodes.attempt(
            node_map.nodes[node_id].member,
            DROP_SHARDS,
            DropShards(tuple(held)),
            ANY_VERSION,
            DROP_STALL_S,
        )
        for node_id, held in by_node.items()
        if node_map.is_up(node_id)
    )
    freed_bytes = sum(answer.size_bytes for answer in answers if answer)
    return api.BlobsFreed(freed_bytes, more=len(segments) == MAX_DROPPED_SEGMENTS)


async def _segments_to_free(state: State, blob: str, limit: int) -> list[Segment]:
    catalog = state.catalog
    if not isinstance(await blobs.unused_since(catalog, blob), schema.Released):
        return []
    page = await catalog.page(schema.SEGMENTS, limit, f"{blob}/")
    # A repair that is still at work on a segment would report it as lost.
    return [segment for key, segment in page if await catalog.get(schema.CLAIMS, key) is None]


async def _require_fit_to_replace(state: State, old: Manifest, request: api.SwitchRewrite) -> None:
    blob, parts, last = request.blob, [request.part], request.last_segment
    if request.part.size_bytes != old.content_bytes:
        raise InvalidRequest("The new blob does not have the size of the version.")
    await uploads.require_whole(state, blob, parts, last)
    # The last segment is fresh however long it took, since it has just been read back.
    verdict = await commit_check.judge(state, blob, parts, last, fresh=True)
    await protection.require_no_weaker(state, [old], verdict.redundancies)


async def require_sound_catalog(state: State, reader: Reader) -> None:
    """A catalog that is catching up may have an old generation of a manifest, or miss a delete."""
    await state.registry.require_vouched_for()
    recovery = await reader.get(schema.RECOVERY, "")
    if recovery and (recovery.catching_up or recovery.scan):
        progress = await recovery_progress(state)
        raise Conflict(
            f"No object is rewritten during a recovery. {progress.note if progress else ''}"
        )


ENDPOINTS: Endpoints = (
    Endpoint(api.BEGIN_REWRITE, begin),
    Endpoint(api.SWITCH_REWRITE, switch),
    Endpoint(api.FREE_BLOBS, free),
)
