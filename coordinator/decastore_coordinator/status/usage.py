"""How much a store holds, and how much more fits.

Objects are counted by reading the catalog. A running total would be one key that all commits
conflict on, and coordinators of the first release would not update it. A small store takes one
range read, and is counted at every request. A larger one is counted in the background, and the
longer a count takes, the less often it is repeated.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass

from decastore_coordinator.catalog.schema import OBJECTS, VERSIONS, CurrentVersion, VersionEntry
from decastore_coordinator.catalog.tables import Catalog
from decastore_coordinator.nodes.node_map import MIN_FREE_BYTES, Node, NodeMap
from decastore_coordinator.status.locations import remote_host
from decastore_coordinator.status.readings import Reading
from decastore_protocol.formats.bucket_settings import SETTINGS_BUCKET
from decastore_protocol.formats.records import Profile

MAX_OBJECTS_COUNTED_AT_ONCE = 1000
MIN_RECOUNT_AFTER_S = 10.0
RECOUNT_AFTER_DURATIONS = 50
"""A count is reused for this many times as long as it took, so counting takes 2% of the time."""
COUNT_WAIT_S = 0.5

_SETTINGS = f"{SETTINGS_BUCKET}/"


@dataclass
class Usage:
    objects: int = 0
    versions: int = 0
    """Those of the keys that have a history."""
    used_bytes: int = 0
    """Of all versions, current or not."""

    def add_object(self, name: str, current: CurrentVersion) -> None:
        if not name.startswith(_SETTINGS):
            self.objects += 1
            self.used_bytes += 0 if current.has_history else current.size_bytes

    def add_version(self, version: VersionEntry) -> None:
        self.versions += 1
        self.used_bytes += version.size_bytes


class ObjectCounter:
    def __init__(self) -> None:
        self._large = Reading[Usage]()

    async def count(self, catalog: Catalog) -> tuple[Usage, float] | None:
        """The usage and its age in seconds. None while a large store is first being counted."""
        large = self._large
        known = large.value or Usage()
        if max(known.objects, known.versions) <= MAX_OBJECTS_COUNTED_AT_ONCE and not large.busy:
            page = await catalog.page(OBJECTS, MAX_OBJECTS_COUNTED_AT_ONCE + 1)
            versions = await catalog.page(VERSIONS, MAX_OBJECTS_COUNTED_AT_ONCE + 1)
            if max(len(page), len(versions)) <= MAX_OBJECTS_COUNTED_AT_ONCE:
                usage = Usage()
                for item in page:
                    usage.add_object(*item)
                for _, version in versions:
                    usage.add_version(version)
                return usage, 0.0
            large = self._large = Reading[Usage]() if large.value else large
        max_age_s = max(MIN_RECOUNT_AFTER_S, RECOUNT_AFTER_DURATIONS * large.took_s)
        wait_s = 0 if large.busy else COUNT_WAIT_S
        counted = await large.refresh(lambda: _scan(catalog), max_age_s, wait_s)
        return (counted, large.age_s) if counted else None


async def _scan(catalog: Catalog) -> Usage:
    usage = Usage()
    async for name, current in catalog.walk(OBJECTS):
        usage.add_object(name, current)
    async for _, version in catalog.walk(VERSIONS):
        usage.add_version(version)
    return usage


def usable_bytes(profile: Profile, node_map: NodeMap) -> int | None:
    """The object bytes that fit until one cluster has no room for its share of the chunks.

    Only nodes that can be written to count. A cluster that is down altogether sets no limit, since
    puts go on without it. None if no node has reported its disk yet.
    """
    room_bytes = room_by_cluster(node_map)
    return min(
        (
            room_bytes[profile.clusters[color]] * profile.data_chunks // chunks
            for color, chunks in Counter(profile.colors).items()
            if profile.clusters[color] in room_bytes
        ),
        default=None,
    )


def room_by_cluster(node_map: NodeMap) -> dict[str, int]:
    """The bytes of chunks that each cluster can take. Clusters on one disk get equal shares."""
    room_bytes: dict[str, int] = {}
    for nodes in _disks(node_map):
        clusters = Counter(node.member.cluster for node in nodes if node.writable)
        spare_bytes = max(0, min(node.free_bytes for node in nodes) - MIN_FREE_BYTES)
        for cluster in dict.fromkeys(node.member.cluster for node in nodes):
            share_bytes = spare_bytes // len(clusters) if cluster in clusters else 0
            room_bytes[cluster] = room_bytes.get(cluster, 0) + share_bytes
    return room_bytes


def has_shared_disk(node_map: NodeMap) -> bool:
    return any(len(nodes) > 1 for nodes in _disks(node_map))


def _disks(node_map: NodeMap) -> list[list[Node]]:
    """The live nodes, grouped by disk.

    Nodes that are published on loopback, as in a local store and in Compose, are on one machine.
    Those of them whose disks are of the same size are taken to be on the same disk.
    """
    disks: dict[int | str, list[Node]] = defaultdict(list)
    for node in node_map:
        if node.up and node.active and node.total_bytes:
            is_local = remote_host(node.member.external_url) is None
            disks[node.total_bytes if is_local else node.member.id].append(node)
    return list(disks.values())
