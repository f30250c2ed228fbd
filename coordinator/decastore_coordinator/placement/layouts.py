"""Loads and caches profiles and placements, and chooses the placements for new data.

Both are named by their content and never change, so a cached one is never out of date.
"""

import asyncio
import random
from typing import TypeVar

from decastore_coordinator.catalog.schema import PLACEMENTS, PROFILES
from decastore_coordinator.catalog.tables import Catalog, Table
from decastore_coordinator.nodes.node_map import NodeMap
from decastore_coordinator.placement import handoff, placing
from decastore_coordinator.placement.placing import NodesByCluster, Policy
from decastore_coordinator.shapes.descriptors import CachedDescriptor
from decastore_protocol.api.coordinator import Layout
from decastore_protocol.errors import NotFound
from decastore_protocol.formats.profiles import code_of
from decastore_protocol.formats.records import Placement, Profile

MAX_CACHED = 4096

C = TypeVar("C", Profile, Placement)
K = TypeVar("K")
V = TypeVar("V")


class Layouts:
    def __init__(self, catalog: Catalog, descriptors: CachedDescriptor) -> None:
        self._catalog = catalog
        self._descriptors = descriptors
        self._profiles: dict[str, Profile] = {}
        self._placements: dict[str, Placement] = {}
        self._tuned: dict[tuple[Profile, NodesByCluster, Policy], list[Placement]] = {}
        self._tuning = asyncio.Lock()
        self._detours: dict[
            tuple[Placement, frozenset[str], NodesByCluster, Policy], Placement
        ] = {}
        self._detouring = asyncio.Lock()

    async def profile(self, profile_id: str) -> Profile:
        return await self._load(PROFILES, self._profiles, profile_id)

    async def placement(self, placement_id: str) -> Placement:
        return await self._load(PLACEMENTS, self._placements, placement_id)

    def policy(self, profile: Profile) -> Policy:
        return placing.policy_for(profile, self._descriptors.latest)

    async def describe(self, placement: Placement, node_map: NodeMap) -> Layout:
        """Returns the placement with its profile and its nodes' addresses, as a client needs it."""
        holders = (node_map.nodes.get(node) for node in dict.fromkeys(placement.nodes))
        addresses = tuple(node.address for node in holders if node)
        return Layout(await self.profile(placement.profile), placement, addresses)

    async def keep(self, placement: Placement) -> None:
        """Stores a placement in the catalog. This must be done before any segment refers to it."""
        if (placement_id := placement.id) not in self._placements:
            await self._catalog.put(PLACEMENTS, placement_id, placement)
            _remember(self._placements, placement_id, placement)

    async def keep_profile(self, profile: Profile) -> None:
        """Stores a profile in the catalog. This must be done before a placement refers to it."""
        if (profile_id := profile.id) not in self._profiles:
            if await self._catalog.get(PROFILES, profile_id) is None:
                await self._catalog.put(PROFILES, profile_id, profile)
            _remember(self._profiles, profile_id, profile)

    async def for_new_data(self, profile: Profile, node_map: NodeMap) -> Layout:
        """One of the usual placements, with a detour around the nodes that cannot take data."""
        unfit = placing.unfit_nodes(node_map)
        homes = await self._homes(profile, node_map, unfit)
        [home] = random.choices(homes, [placing.room_in(each, node_map) for each in homes])
        await self.keep_profile(profile)
        await self.keep(home)
        placement = await self._detour(profile, home, unfit, node_map)
        if placement != home:
            await self.keep(placement)
            await handoff.leave_hint(self._catalog, placement, home)
        return await self.describe(placement, node_map)

    async def around(
        self, placement: Placement, leaving: frozenset[str], node_map: NodeMap
    ) -> Layout:
        """A detour around the `leaving` nodes for a segment that was begun on `placement`."""
        home = placing.inherited(await self.home_of(placement) or placement, node_map)
        # A node's replacement comes first, so that a swapped disk gets the same positions again.
        start = placing.inherited(placement, node_map)
        newcomers = set(start.nodes).difference(placement.nodes)
        unfit = leaving | (placing.unfit_nodes(node_map) & newcomers)
        detour = await self._detour(await self.profile(start.profile), start, unfit, node_map)
        if detour != placement:
            await self.keep(home)
            await self.keep(detour)
            await handoff.leave_hint(self._catalog, detour, home)
        return await self.describe(detour, node_map)

    async def home_of(self, placement: Placement) -> Placement | None:
        """The placement that data on a detour should return to."""
        home_id = await handoff.home_of(self._catalog, placement)
        return await self.placement(home_id) if home_id else None

    async def choices(self, profile: Profile, node_map: NodeMap) -> list[Placement]:
        """The placements by which to judge new data. Raises WriteRefused if there is none.

        They are the usual ones while those would decode, so that a store with a node down is not
        called healthy. The detour that a put really gets survives at least as much.
        """
        unfit, code = placing.unfit_nodes(node_map), code_of(profile)
        homes = await self._homes(profile, node_map, unfit)
        usable = [home for home in homes if code.decodes(node_map.out_of_reach(home))]
        return usable or [await self._detour(profile, home, unfit, node_map) for home in homes]

    async def usual(
        self, profile: Profile, node_map: NodeMap, policy: Policy | None = None
    ) -> list[Placement]:
        """The placements of new data while all nodes are fit. The slow search is cached."""
        nodes = placing.usual_nodes(profile.clusters, node_map)
        key = (profile, nodes, policy or self.policy(profile))
        if key not in self._tuned:
            async with self._tuning:
                _remember(self._tuned, key, await asyncio.to_thread(placing.new_placements, *key))
        return self._tuned[key]

    async def _homes(
        self, profile: Profile, node_map: NodeMap, unfit: frozenset[str]
    ) -> list[Placement]:
        return placing.least_affected(await self.usual(profile, node_map), unfit)

    async def _detour(
        self, profile: Profile, placement: Placement, unfit: frozenset[str], node_map: NodeMap
    ) -> Placement:
        """Returns `placement` with the `unfit` nodes avoided.

        The search is slow, so it is cached.
        """
        if not (leaving := unfit.intersection(placement.nodes)):
            return placement
        substitutes = placing.substitutes(profile.clusters, node_map, unfit)
        key = (placement, leaving, substitutes, self.policy(profile))
        if key not in self._detours:
            async with self._detouring:
                if key not in self._detours:
                    found = await asyncio.to_thread(placing.detour, profile, *key)
                    _remember(self._detours, key, found)
        return self._detours[key]

    async def _load(self, table: Table[C], cache: dict[str, C], record_id: str) -> C:
        record = cache.get(record_id)
        if record is None:
            record = await self._catalog.get(table, record_id)
            if record is None:
                raise NotFound(f"The catalog has no {table.name} {record_id}.")
            _remember(cache, record_id, record)
        return record


def _remember(cache: dict[K, V], key: K, value: V) -> None:
    if len(cache) >= MAX_CACHED:
        del cache[next(iter(cache))]
    cache[key] = value
