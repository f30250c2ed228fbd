"""Chooses among the generations of a version that has been rewritten.

Its seals can differ: a node that was away, or is no longer a keeper, has one that names a blob
which the version has left. The highest generation holds, as long as its blob decodes. A lower one
is taken only if its blob decodes and the higher one's does not.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

from msgspec import structs

from decastore_coordinator.recovery.evidence import Evidence, Witnesses
from decastore_coordinator.recovery.segments import Sighting, sightings
from decastore_coordinator.state import State
from decastore_protocol.formats.records import Manifest, Seal


@dataclass(frozen=True)
class Found:
    """One generation of a version, and what the witnesses have of it."""

    manifest: Manifest
    segments: list[Sighting]
    sealed: frozenset[str]
    """The ids of the nodes that have its seal."""
    has_shards: bool
    outranked_by: int | None = None
    """A higher generation that some seal has, but whose blob does not decode."""

    @property
    def decodes(self) -> bool:
        return all(each.decodes for each in self.segments)


async def best_generation(
    state: State,
    witnesses: Witnesses,
    evidence: Evidence,
    seals: Mapping[str, Seal],
    known: Manifest | None,
) -> Found:
    """`known` is the catalog's manifest, below whose generation this never goes.

    `seals` must have every seal of the version, if any of them has a later generation.
    """
    manifests = {seal.manifest.generation: seal.manifest for seal in seals.values()}
    if known:
        manifests = {g: m for g, m in manifests.items() if g > known.generation}
        manifests[known.generation] = known
    for profile in dict.fromkeys(profile for seal in seals.values() for profile in seal.profiles):
        await state.layouts.keep_profile(profile)
    highest: Found | None = None
    for generation in sorted(manifests, reverse=True):
        found = await _look_for(state, witnesses, evidence, seals, manifests[generation], highest)
        if (
            found.decodes and highest
        ):  # Only the bytes fall back, not the tags, the ACL or the lock.
            extents, generation = found.manifest.extents, found.manifest.generation
            latest = structs.replace(highest.manifest, extents=extents, generation=generation)
            return replace(found, manifest=latest)
        if found.decodes:
            return found
        highest = highest or found
    if highest is None:
        raise ValueError("a version needs a seal or a manifest")
    return highest


async def _look_for(
    state: State,
    witnesses: Witnesses,
    evidence: Evidence,
    seals: Mapping[str, Seal],
    manifest: Manifest,
    higher: Found | None,
) -> Found:
    profiles = {each: await state.layouts.profile(each) for each in manifest.profiles}
    shards = evidence.shards
    if not manifest.in_own_blob:
        stripes = Counter[str]()
        for extent in manifest.content:
            stripe_bytes = profiles[extent.part.profile].stripe_data_bytes
            stripes[extent.blob] += -(-extent.part.coded_bytes // stripe_bytes)
        look = witnesses.shards_of_pack if manifest.packed else witnesses.shards_of
        shards = [shard for blob, count in stripes.items() for shard in await look(blob, count)]
    others = {
        node for node, seal in seals.items() if seal.manifest.generation != manifest.generation
    }
    return Found(
        manifest=manifest,
        segments=list(sightings(manifest, profiles, shards)),
        sealed=frozenset(node.id for node in evidence.seals) - others,
        has_shards=bool(shards),
        outranked_by=higher.manifest.generation if higher else None,
    )
