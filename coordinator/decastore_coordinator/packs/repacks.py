"""A repack moves stored versions into a new pack. It is a rewrite of many versions at once.

Packing loose objects, compacting thinned packs and reshaping packs differ only in which versions
are chosen. The steps, and why each can be cut, are those of `shapes.rewrites`. Each version is
switched only if it is still in the blob that it was read from, so a delete or an overwrite that
comes first costs only its bytes in the new pack, which a later compaction removes.
"""

from functools import partial

from msgspec.structs import replace

from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.steps import Step
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.objects import blobs, commit_check, commit_records, uploads
from decastore_coordinator.objects.committed import profiles_of, tidy_after
from decastore_coordinator.objects.sequences import clock_name, next_generation
from decastore_coordinator.packs import queues
from decastore_coordinator.packs import uploads as pack_uploads
from decastore_coordinator.repair.holdings import segment_key
from decastore_coordinator.shapes import protection, superseded
from decastore_coordinator.shapes.changes import require_current_nodes
from decastore_coordinator.shapes.rewrites import require_sound_catalog, take_lease
from decastore_coordinator.state import State
from decastore_coordinator.status.redundancy import Redundancy
from decastore_protocol.api import packs as api
from decastore_protocol.api.node import DROP_OUTDATED_SEALS, DropOutdatedSeals
from decastore_protocol.errors import DecastoreError, InvalidRequest, NeedsUpgrade
from decastore_protocol.formats.descriptor import Shape
from decastore_protocol.formats.records import Manifest
from decastore_protocol.grants import ANY_VERSION
from decastore_protocol.runtime.tasks import together


def may_be_packed(state: State, manifest: Manifest) -> bool:
    spared = manifest.put_by_v1 and state.descriptor.spares_v1_objects
    return manifest.packed or (state.settings.packing and queues.is_small(manifest) and not spared)


async def begin(state: State, request: api.BeginRepack) -> api.RepackBegun:
    if state.descriptor.format == 1:
        raise NeedsUpgrade.to("pack small objects")
    await require_sound_catalog(state, state.catalog)
    node_map = await state.membership.node_map()
    require_current_nodes(state, node_map)
    found = filter(None, await state.catalog.get_many(schema.MANIFESTS, request.versions))
    if not (manifests := [manifest for manifest in found if may_be_packed(state, manifest)]):
        return api.RepackBegun(None)
    await state.catalog.engine.require_room()
    terms = await uploads.terms(state, request.blob, rewriting=True)
    small = sum(manifest.content_bytes for manifest in manifests) < terms.small_below_bytes
    planned = Redundancy.if_written(terms.small if small else terms.coded, node_map)
    await protection.require_no_weaker(state, manifests, [planned])
    # Clients that have found the same work have the same first version, so one lease will do.
    upload = schema.OpenUpload(api.PACKS_BUCKET, request.blob, 0.0)
    if not await take_lease(state, request.blob, upload, manifests[0]):
        return api.RepackBegun(None, busy=True)
    return api.RepackBegun(terms, tuple(manifests), await profiles_of(state, manifests))


async def switch(state: State, request: api.SwitchPack) -> api.PackSwitched:
    pack, catalog = request.pack, state.catalog
    versions = [each.version for each in request.objects]
    old = list(filter(None, await catalog.get_many(schema.MANIFESTS, versions)))
    switcher = _Switcher(state, request, old)
    if await catalog.get(schema.UPLOADS, pack.blob):
        await switcher.require_fit_to_replace(state.shape)
    clocks = {each.version: clock_name(f"{each.bucket}/{each.key}") for each in old}
    steps: list[Step[Manifest | None]] = [
        Step(
            partial(switcher.switch, moved),
            [schema.MANIFESTS.key(moved.version), schema.CLOCKS.key(clocks[moved.version])],
        )
        for moved in request.objects
        if moved.version in clocks
    ]
    outcomes = await pack_uploads.commit_objects(state, pack, steps)
    switched = [each for each in outcomes if isinstance(each, Manifest)]
    sources = {each.version: each.source for each in request.objects}
    left = [(sources[manifest.version], manifest) for manifest in switched]
    await tidy_after(state, [pack.blob, *(blob for blob, _ in left)])
    if not switched and (refusals := [e for e in outcomes if isinstance(e, DecastoreError)]):
        raise refusals[0]
    if await commit_records.announce_commits(state, switched):  # Some keeper has missed a seal.
        return api.PackSwitched(len(switched))
    await superseded.release(state, [(blob, manifest.version, manifest) for blob, manifest in left])
    await _drop_outdated_seals(state, old, switched)
    to_free = dict.fromkeys(blob for blob, _ in left) if state.descriptor.former else {}
    return api.PackSwitched(len(switched), tuple(to_free))


class _Switcher:
    def __init__(self, state: State, request: api.SwitchPack, old: list[Manifest]) -> None:
        self._state = state
        self._pack = request.pack
        self._old = [manifest for manifest in old if request.pack.blob not in manifest.blobs]
        self._undersized = queues.is_undersized(request.pack.part.size_bytes, len(request.objects))
        self._judged_for: Shape | None = None
        self._admitted: Transaction | None = None

    async def require_fit_to_replace(self, shape: Shape) -> None:
        if shape != self._judged_for and self._old:
            state, blob, last = self._state, self._pack.blob, self._pack.last_segment
            await uploads.require_whole(state, blob, [self._pack.part], last)
            # It is fresh however long it took, since it has just been read back.
            verdict = await commit_check.judge(state, blob, [self._pack.part], last, fresh=True)
            await protection.require_no_weaker(state, self._old, verdict.redundancies)
            self._judged_for = shape

    async def switch(self, moved: api.MovedObject, transaction: Transaction) -> Manifest | None:
        """Returns the new manifest, or None if the version has ended or moved elsewhere."""
        old = await transaction.get(schema.MANIFESTS, moved.version)
        if old and self._pack.blob in old.blobs:  # A repeat, whose first reply was lost.
            return old
        if old is None or old.blobs != (moved.source,) or not may_be_packed(self._state, old):
            return None
        await self._admit(transaction)
        extent = pack_uploads.extent_of(self._pack, moved.slot)
        checksum = old.extents[0].checksum if old.packed else extent.checksum
        if (extent.size_bytes, extent.checksum) != (old.content_bytes, checksum):
            raise InvalidRequest("The pack does not have the bytes of the version.")
        new = replace(old, extents=(extent,), generation=await next_generation(transaction, old))
        blobs.save_manifest(transaction, old, new)
        if self._undersized:
            queues.enqueue(transaction, new)
        return new

    async def _admit(self, transaction: Transaction) -> None:
        if transaction is not self._admitted:
            state = self._state
            if not (await pack_uploads.require_recorded(state, self._pack, transaction)).rewrites:
                raise InvalidRequest("The pack is for new objects.")
            await require_sound_catalog(state, transaction)
            await self.require_fit_to_replace((await state.descriptors.refresh(transaction)).shape)
            self._admitted = transaction


async def _drop_outdated_seals(state: State, old: list[Manifest], new: list[Manifest]) -> None:
    """Has the former keepers drop the seals that they are left with. An audit finds any others."""
    generations = {manifest.version: manifest.generation for manifest in new}
    names = list(dict.fromkeys(segment_key(manifest.first_segment) for manifest in old))
    former: set[str] = set()
    for segment in filter(None, await state.catalog.get_many(schema.SEGMENTS, names)):
        former.update((await commit_records.keepers_of(state, segment)).values())
    node_map, order = await state.membership.node_map(), DropOutdatedSeals(generations)
    await together(
        state.nodes.attempt(node_map.nodes[node].member, DROP_OUTDATED_SEALS, order, ANY_VERSION)
        for node in sorted(filter(node_map.is_up, former))
    )


ENDPOINTS: Endpoints = (Endpoint(api.BEGIN_REPACK, begin), Endpoint(api.SWITCH_PACK, switch))
