"""Evens out how full the nodes of a cluster are, where it has more than a stripe uses.

Evening out each placement cannot do that: a new node is in none, and none is short of nodes.
"""

from collections import Counter
from collections.abc import AsyncIterator, Iterable, Mapping

from decastore._inventory import segment_pages
from decastore._session import Session
from decastore_protocol.api.coordinator import STATUS, GetStatus, Layout
from decastore_protocol.api.repair import LIST_NODES, MAX_CLAIMED_SEGMENTS, Shift
from decastore_protocol.api.reports import NodeStatus
from decastore_protocol.errors import UnknownRoute
from decastore_protocol.formats.records import Segment, SegmentName
from decastore_protocol.limits import MIB

MIN_GAP_BYTES = 16 * MIB
MIN_GAP_FRACTION = 0.1
"""Nodes that differ by less than either are level enough."""


class CapacityBalancer:
    """The bytes on each node, and the next move that brings them closer. No I/O."""

    def __init__(self, nodes: Iterable[NodeStatus]) -> None:
        self._nodes = {node.id: node for node in nodes if node.state == "up" and node.total_bytes}
        self._bytes: Counter[str] = Counter()

    def count(self, shares_bytes: Mapping[str, int]) -> None:
        self._bytes.update(shares_bytes)

    def move_one(self, shares_bytes: Mapping[str, int]) -> tuple[str, str] | None:
        """The source and the target for one of a segment's shares, if moving one helps."""
        for source in sorted(
            shares_bytes.keys() & self._nodes.keys(), key=self._order, reverse=True
        ):
            cluster, size_bytes = self._nodes[source].cluster, shares_bytes[source]
            free = [
                n
                for n, node in self._nodes.items()
                if node.cluster == cluster and n not in shares_bytes
            ]
            if free and self._helps(source, target := min(free, key=self._order), size_bytes):
                self._bytes.update({source: -size_bytes, target: size_bytes})
                return source, target
        return None

    def _helps(self, source: str, target: str, size_bytes: int) -> bool:
        scale = self._nodes[source].total_bytes / self._nodes[target].total_bytes
        gap_bytes = self._bytes[source] - self._bytes[target] * scale
        worth_bytes = max(MIN_GAP_BYTES, MIN_GAP_FRACTION * self._bytes[source])
        return gap_bytes > worth_bytes and gap_bytes >= size_bytes * (1 + scale)

    def _order(self, node: str) -> tuple[float, str]:
        return self._bytes[node] / self._nodes[node].total_bytes, node


async def balancing_shifts(session: Session) -> AsyncIterator[tuple[str, Shift]]:
    """Shifts, each with the placement of its segments. Do each before asking for the next."""
    nodes = (await session.coordinators.call(STATUS, GetStatus())).nodes
    failing = await _failing_nodes(session)
    balancer = CapacityBalancer(node for node in nodes if node.id not in failing)
    async for page in segment_pages(session):
        for each in page.segments:
            balancer.count(_shares_bytes(each.segment, page.layouts[each.segment.placement]))
    async for page in segment_pages(session):
        groups: dict[tuple[str, str, str], list[SegmentName]] = {}
        for segment in (each.segment for each in page.segments):
            if move := balancer.move_one(_shares_bytes(segment, page.layouts[segment.placement])):
                groups.setdefault((segment.placement, *move), []).append(segment.name)
        for (placement, source, target), names in groups.items():
            for start in range(0, len(names), MAX_CLAIMED_SEGMENTS):
                batch = tuple(names[start : start + MAX_CLAIMED_SEGMENTS])
                yield placement, Shift(source, target, batch)


async def _failing_nodes(session: Session) -> set[str]:
    """An emptied failing node would otherwise always seem to be the best target."""
    try:
        listed = await session.coordinators.call(LIST_NODES, GetStatus(probe=False))
    except UnknownRoute:  # A coordinator of the first release does not know of failing disks.
        return set()
    return {node.id for node in listed.nodes if node.failing}


def _shares_bytes(segment: Segment, layout: Layout) -> dict[str, int]:
    position_bytes = layout.profile.chunk_bytes_for(segment.size_bytes)
    return {node: len(share) * position_bytes for node, share in layout.placement.shares().items()}
