"""Profiles and placements: kept in the catalog, cached for ever since they never change."""

import asyncio
import random
from typing import TypeVar

from decastore_coordinator import placing
from decastore_coordinator.catalog.schema import PLACEMENTS, PROFILES
from decastore_coordinator.catalog.tables import Catalog, Table
from decastore_coordinator.roster import Roster
from decastore_protocol.coordinator_api import Site
from decastore_protocol.errors import NotFound
from decastore_protocol.profiles import code_of
from decastore_protocol.records import Charter, Placement, Profile

MAX_CACHED = 4096

C = TypeVar("C", Profile, Placement)
K = TypeVar("K")
V = TypeVar("V")


class Sites:
    def __init__(self, catalog: Catalog, shape: Charter) -> None:
        self._catalog = catalog
        self._shape = shape
        self._profiles: dict[str, Profile] = {}
        self._placements: dict[str, Placement] = {}
        self._tuned: dict[tuple[Profile, placing.NodesByCluster], list[Placement]] = {}
        self._tuning = asyncio.Lock()

    async def profile(self, profile_id: str) -> Profile:
        return await self._load(PROFILES, self._profiles, profile_id)

    async def placement(self, placement_id: str) -> Placement:
        return await self._load(PLACEMENTS, self._placements, placement_id)

    async def describe(self, placement: Placement, roster: Roster) -> Site:
        holders = (roster.nodes.get(node) for node in dict.fromkeys(placement.nodes))
        addresses = tuple(node.address for node in holders if node)
        return Site(await self.profile(placement.profile), placement, addresses)

    async def keep(self, placement: Placement) -> None:
        """Store a placement, as must be done before any segment names it."""
        if (placement_id := placement.id) not in self._placements:
            await self._catalog.put(PLACEMENTS, placement_id, placement)
            _remember(self._placements, placement_id, placement)

    async def for_new_data(self, profile: Profile, roster: Roster) -> Site:
        choices = await self.choices(profile, roster)
        weights = [placing.room_in(placement, roster) for placement in choices]
        [placement] = random.choices(choices, weights)
        await self.keep(placement)
        return await self.describe(placement, roster)

    async def choices(self, profile: Profile, roster: Roster) -> list[Placement]:
        """The placements that a put could get now. Raises WriteRefused if there is none."""
        for only_up in (False, True):
            nodes = placing.writable_nodes(profile.clusters, roster, only_up=only_up)
            choices = placing.least_damaged(await self._tune(profile, nodes), roster)
            code = code_of(profile)
            if usable := [p for p in choices if code.decodes(roster.out_of_reach(p))]:
                return usable
        return choices

    async def _tune(self, profile: Profile, nodes: placing.NodesByCluster) -> list[Placement]:
        if (profile, nodes) not in self._tuned:
            async with self._tuning:
                tuned = await asyncio.to_thread(
                    placing.new_placements, profile, nodes, self._shape.spread
                )
                _remember(self._tuned, (profile, nodes), tuned)
        return self._tuned[profile, nodes]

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
