"""Finds the versions that should move into new packs, at a cost that follows their number.

A pass has three stages, and its cursor begins with the stage's name.

- `older`: once in a store's life, the objects that were put before format 2 are entered in LOOSE.
- `thinned`: a pack is compacted if it is sparse, or if deleted bytes have waited long enough in it.
- `loose`: loose objects and those of undersized packs are merged, in the order of their keys.

Planning changes no object, and a plan that has gone out of date does no harm.
"""

from dataclasses import replace
from functools import partial

from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.steps import Step, run_steps
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.objects import blobs
from decastore_coordinator.packs import queues
from decastore_coordinator.packs.plans import Candidate, into_plans, sharing_bytes
from decastore_coordinator.packs.repacks import may_be_packed
from decastore_coordinator.shapes.rewrites import require_sound_catalog
from decastore_coordinator.shapes.stale import profile_for
from decastore_coordinator.state import State
from decastore_protocol.api import packs as api
from decastore_protocol.errors import NeedsUpgrade
from decastore_protocol.formats.records import Manifest
from decastore_protocol.limits import KIB, MAX_BATCH_OBJECTS, MAX_PACK_BYTES, PACK_BELOW_BYTES

SPARSE_SHARE = 0.25
"""A pack with this share of dead bytes is compacted at once. That copies 3 bytes for each freed."""
PAGE_PACKS = 32
BLOCK_BYTES = 4 * KIB


async def find(state: State, request: api.FindPackable) -> api.PackPlans:
    if state.descriptor.format == 1:
        raise NeedsUpgrade.to("pack small objects")
    await require_sound_catalog(state, state.catalog)
    stage, _, after = request.after.partition("/")
    if stage == "thinned":
        plans, following = await _thinned(state, request, after)
        return api.PackPlans(plans, "loose/" if following is None else f"thinned/{following}")
    if stage == "loose":
        plans, following = await _loose(state, request, after)
        return api.PackPlans(plans, None if following is None else f"loose/{following}")
    following = await _enter_older_objects(state, after)
    return api.PackPlans((), "thinned/" if following is None else f"older/{following}")


async def _enter_older_objects(state: State, after: str) -> str | None:
    catalog = state.catalog
    if await catalog.get(schema.LOOSE_FOUND, ""):
        return None

    async def enter(version: str, transaction: Transaction) -> None:
        manifest = await transaction.get(schema.MANIFESTS, version)
        if manifest and not manifest.packed:
            queues.enqueue(transaction, manifest)

    page = await catalog.page(schema.OBJECTS, MAX_BATCH_OBJECTS, after=after)
    small = [each.version for _, each in page if each.size_bytes < PACK_BELOW_BYTES]
    await run_steps(catalog, [Step(partial(enter, v), [schema.MANIFESTS.key(v)]) for v in small])
    if len(page) == MAX_BATCH_OBJECTS:
        return page[-1][0]
    await catalog.put(schema.LOOSE_FOUND, "", schema.Mark())
    return None


async def _thinned(
    state: State, request: api.FindPackable, after: str
) -> tuple[tuple[api.PackPlan, ...], str | None]:
    candidates: list[Candidate] = []
    following: str | None = after
    for _ in range(PAGE_PACKS):
        first = await state.catalog.page(schema.THINNED, 1, after=following or "", skip=True)
        if not first:
            following = None
            break
        following, thinned_at = queues.parse_thinned(first[0][0])
        candidates += await _to_compact(state, request, following, thinned_at)
    return tuple(into_plans(candidates)), following


async def _to_compact(
    state: State, request: api.FindPackable, pack: str, thinned_at: float
) -> list[Candidate]:
    """The pack's users, if it is time to move them. Drops its hints if it has no dead bytes."""
    catalog, prefix = state.catalog, f"{pack}/"
    if await catalog.get(schema.UPLOADS, pack):
        return []
    # Read before the users, and dropped only if unchanged, so that no later loss is forgotten.
    hints = await catalog.revisions(schema.THINNED, prefix)
    slots = [
        (name.removeprefix(prefix), reference.offset, reference.size_bytes)
        async for name, reference in catalog.walk(schema.REFERENCES, prefix)
    ]
    candidates, user = sharing_bytes(slots), await blobs.manifest_using(catalog, pack)
    part = user.content[0].part if user else None
    dead_bytes = part.size_bytes - sum(each.size_bytes for each in candidates) if part else 0
    if not (part and dead_bytes and candidates):
        if not request.dry_run:
            await catalog.delete_unchanged(hints)
        return []
    sparse = dead_bytes >= SPARSE_SHARE * part.size_bytes
    if not sparse and not _has_passed(state, thinned_at, request.compact_after_s):
        return []
    freed_bytes = (await state.layouts.profile(part.profile)).stored_bytes(dead_bytes)
    return [replace(each, freed_bytes=freed_bytes / len(candidates)) for each in candidates]


async def _loose(
    state: State, request: api.FindPackable, after: str
) -> tuple[tuple[api.PackPlan, ...], str | None]:
    """Plans one pack at most."""
    page = await state.catalog.page(schema.LOOSE, MAX_BATCH_OBJECTS, after=after)
    found = await state.catalog.get_many(schema.MANIFESTS, [name[-32:] for name, _ in page])
    chosen, outdated, size_bytes = list[Manifest](), list[str](), 0
    following = page[-1][0] if len(page) == MAX_BATCH_OBJECTS else None
    for index, ((name, entry), manifest) in enumerate(zip(page, found, strict=True)):
        if manifest is None:  # A coordinator of the first release has ended it.
            outdated.append(name)
        elif may_be_packed(state, manifest) and _has_passed(
            state, entry.committed_at, request.settled_s
        ):
            if (size_bytes := size_bytes + entry.size_bytes) > MAX_PACK_BYTES:
                following = page[index - 1][0]
                break
            chosen.append(manifest)
    for name in () if request.dry_run else outdated:
        await state.catalog.delete(schema.LOOSE, name)
    # Moving the objects of one blob into another would gain nothing, and would never end.
    if len({manifest.blobs for manifest in chosen}) < 2:
        return (), following
    plan = api.PackPlan(
        versions=tuple(manifest.version for manifest in chosen),
        size_bytes=sum(manifest.size_bytes for manifest in chosen),
        freed_bytes=await _freed_by_merging(state, chosen),
    )
    return (plan,), following


async def _freed_by_merging(state: State, manifests: list[Manifest]) -> int:
    """Estimates it from the chunks, and from a block for each shard file and each seal file."""
    node_map = await state.membership.node_map()
    nodes = sum(node.active for node in node_map)
    size_bytes = sum(manifest.size_bytes for manifest in manifests)
    freed_bytes = -profile_for(state, state.shape, size_bytes).stored_bytes(size_bytes)
    seen: set[tuple[str, ...]] = set()
    for manifest in manifests:
        profile = await state.layouts.profile(manifest.profiles[0])
        freed_bytes += profile.stored_bytes(manifest.size_bytes)
        if not manifest.packed:
            freed_bytes += len(profile.clusters) * BLOCK_BYTES
        if seen and manifest.blobs not in seen:  # The new pack has as many files as one old blob.
            freed_bytes += min(nodes, profile.length) * BLOCK_BYTES
        seen.add(manifest.blobs)
    return max(0, freed_bytes)


def _has_passed(state: State, since: float, wait_s: float) -> bool:
    """A time in the future was taken from a clock that was ahead, and holds nothing back."""
    return not wait_s or state.clock.in_future(since) or state.clock.now() >= since + wait_s


ENDPOINTS: Endpoints = (Endpoint(api.FIND_PACKABLE, find),)
