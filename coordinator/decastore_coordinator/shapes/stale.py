"""Finds the objects that lack the store's shape, and measures the work of giving it to them.

Nothing lists them. A placement shows whether its data is stale, so the holdings index finds them at
a cost that follows their number. That is why a reshape needs no record of its progress, resumes
anywhere, and is shared by any number of workers.
"""

from collections import Counter, defaultdict
from itertools import chain
from operator import attrgetter

from msgspec.structs import replace

from decastore_coordinator.catalog.schema import HOLDINGS, MANIFESTS, SEGMENTS, WORKERS
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.nodes.node_map import NodeMap
from decastore_coordinator.objects.blobs import users_of
from decastore_coordinator.packs.plans import into_plans, sharing_bytes
from decastore_coordinator.placement.outage import clusters_out
from decastore_coordinator.placement.placing import policy_for
from decastore_coordinator.repair.holdings import parse_entry, unindex_blob
from decastore_coordinator.state import State
from decastore_protocol.api import shapes as api
from decastore_protocol.errors import WriteRefused
from decastore_protocol.formats.descriptor import Descriptor, Shape
from decastore_protocol.formats.profiles import code_of, splits_super_symbols
from decastore_protocol.formats.records import Manifest, Placement, Profile

PAGE_ENTRIES = 128
PAGE_MANIFESTS = 1000
MAX_WORKERS = 1000


class Staleness:
    """Tells stale data from data that has the shape of a descriptor."""

    def __init__(self, state: State, descriptor: Descriptor, node_map: NodeMap) -> None:
        self._state = state
        self._descriptor = descriptor
        self._node_map = node_map.in_shape(descriptor.clusters)
        shape = self._shape = descriptor.shape
        self._profiles = {shape.coded.id, shape.small.id}
        # `spread` changes no profile, so then the placements have to be looked at.
        self._respreading = not shape.slots and any(
            former.coded == shape.coded and former.spread != shape.spread
            for former in descriptor.former
        )

    async def of_placement(self, placement: Placement) -> bool:
        if placement.profile not in self._profiles:
            return True
        coded = self._shape.coded
        if not self._respreading or placement.profile != coded.id:
            return False
        try:
            policy = policy_for(coded, self._descriptor)
            [usual, *_] = await self._state.layouts.usual(coded, self._node_map, policy)
        except WriteRefused:
            return True
        code = code_of(coded)
        return splits_super_symbols(code, placement.nodes) != splits_super_symbols(
            code, usual.nodes
        )

    async def of_version(self, manifest: Manifest) -> bool:
        if not self._profiles.issuperset(manifest.profiles):
            return True
        for blob in manifest.blobs if self._respreading else ():
            async for _, segment in self._state.catalog.walk(SEGMENTS, f"{blob}/"):
                if await self.of_placement(await self._state.layouts.placement(segment.placement)):
                    return True
        return False


async def stale_versions(state: State, after: str) -> tuple[list[Manifest], str | None]:
    """Returns a page of stale versions, and where the next begins unless this is the last."""
    catalog = state.catalog
    staleness = Staleness(state, state.descriptor, await state.membership.node_map())
    while first := await catalog.page(HOLDINGS, 1, after=after, skip=True):
        placement, _ = parse_entry(first[0][0])
        if await staleness.of_placement(await state.layouts.placement(placement)):
            break
        after = f"{placement}/"
    else:
        return [], None
    page = await catalog.page(HOLDINGS, PAGE_ENTRIES, f"{placement}/", after)
    found = []
    by_blob = {parse_entry(name)[1].version: name for name, _ in page}
    after = f"{placement}/"
    for blob, last_entry in by_blob.items():
        after = last_entry
        # An upload is left until its commit, and a part that the commit left out is left to gc.
        users: list[Manifest] = []
        async for some in users_of(catalog, blob):
            if len(users := users + some) >= PAGE_MANIFESTS:
                break  # A later pass finds the rest.
        if not users:
            await unindex_blob(catalog, blob)
        elif await staleness.of_version(users[0]):
            found += users
        if len(found) >= PAGE_MANIFESTS:
            break
    return found, after


async def any_stale(state: State) -> bool:
    after: str | None = ""
    while after is not None:
        found, after = await stale_versions(state, after)
        if found:
            return True
    return False


async def list_stale(state: State, request: api.ListStale) -> api.StalePage:
    descriptor = state.descriptor
    # While a cluster is out, nothing can be given the shape, and workers should not try.
    if descriptor.format == 1 or clusters_out(descriptor.shape, await state.membership.node_map()):
        return api.StalePage((), None, None, reshaping=False)
    found, after = await stale_versions(state, request.after)
    if rate := descriptor.rate:  # The command and each worker get an equal share.
        rate = max(1, rate // (1 + len(await state.catalog.page(WORKERS, MAX_WORKERS))))
    versions = tuple(
        api.StaleVersion(each.version, each.size_bytes) for each in found if not each.packed
    )
    slots = defaultdict[str, list[tuple[str, int, int]]](list)
    for each in filter(attrgetter("packed"), found):
        slots[each.blobs[0]].append((each.version, each.extents[0].offset, each.size_bytes))
    packs = into_plans(chain.from_iterable(map(sharing_bytes, slots.values())))
    return api.StalePage(versions, after, rate, bool(descriptor.former), tuple(packs))


async def measure(state: State, request: api.MeasureStale) -> api.WorkloadPage:
    shape, proposed = request.shape, with_shape(state.descriptor, request.shape)
    staleness = Staleness(state, proposed, await state.membership.node_map())
    page = await state.catalog.page(MANIFESTS, PAGE_MANIFESTS, after=request.after)
    stale = [manifest for _, manifest in page if await staleness.of_version(manifest)]
    new_chunks, old_chunks = Counter[Profile](), Counter[Profile]()
    for manifest in stale:
        profile = shape.coded if manifest.packed else profile_for(state, shape, manifest.size_bytes)
        new_chunks[profile] += profile.chunk_bytes_for(max(1, manifest.size_bytes))
        for extent in manifest.content:
            profile = await state.layouts.profile(extent.part.profile)
            old_chunks[profile] += profile.chunk_bytes_for(max(1, extent.size_bytes))
    sizes = [manifest.size_bytes for manifest in stale]
    workload = api.Workload(
        len(stale),
        sum(sizes),
        max(sizes, default=0),
        _by_cluster(new_chunks),
        _by_cluster(old_chunks),
    )
    return api.WorkloadPage(workload, page[-1][0] if len(page) == PAGE_MANIFESTS else None)


def with_shape(descriptor: Descriptor, shape: Shape) -> Descriptor:
    """The descriptor as it would be during a reshape, apart from its epoch."""
    former = tuple(each for each in descriptor.shapes if each != shape)
    return replace(descriptor, shape=shape, former=former, rate=None)


def profile_for(state: State, shape: Shape, size_bytes: int) -> Profile:
    return shape.small if size_bytes < state.settings.small_object_size else shape.coded


def _by_cluster(bytes_at_each_position: Counter[Profile]) -> dict[str, int]:
    totals = Counter[str]()
    for profile, size_bytes in bytes_at_each_position.items():
        for color in profile.colors:
            totals[profile.clusters[color]] += size_bytes
    return dict(totals)


ENDPOINTS: Endpoints = (Endpoint(api.LIST_STALE, list_stale), Endpoint(api.MEASURE_STALE, measure))
