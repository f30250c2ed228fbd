"""Evens out how full the nodes are, in a cluster with more nodes than one stripe uses.

A repair spreads each stripe over enough nodes, but that never fills a new node if every stripe has
enough already. So this module adds up the bytes on each node, and then moves shares (one node's
chunks of one segment) from the fullest nodes to the emptiest in the same cluster.
"""

from collections import Counter
from collections.abc import AsyncIterator, Iterable, Mapping

from decastore._inventory import segment_pages
from decastore._session import Session
from decastore_protocol.api.coordinator import STATUS, GetStatus, Layout
from decastore_protocol.api.repair import LIST_NODES, MAX_CLAIMED_SEGMENTS, Shift
from decastore_protocol.api.reports import NodeStatusV1
from decastore_protocol.errors import UnknownRoute
from decastore_protocol.formats.records import Segment, SegmentName
from decastore_protocol.limits import MIB

MIN_GAP_BYTES = 16 * MIB
MIN_GAP_FRACTION = 0.1
"""No data moves between two nodes unless they differ by more than both of these limits."""


class CapacityBalancer:
    """Tracks the bytes on each node, and chooses moves that even them out. It does no I/O."""

    def __init__(self, nodes: Iterable[NodeStatusV1]) -> None:
        self._nodes = {node.id: node for node in nodes if node.state == "up" and node.total_bytes}
        self._bytes: Counter[str] = Counter()

    def count(self, shares_bytes: Mapping[str, int]) -> None:
        self._bytes.update(shares_bytes)

    def move_one(self, shares_bytes: Mapping[str, int]) -> tuple[str, str] | None:
        """Picks a source and a target node for one of a segment's shares, or None if no move
        helps.
        """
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
        """Whether the gap is worth closing, and the move would not leave the target the fuller
        one.
        """
        scale = self._nodes[source].total_bytes / self._nodes[target].total_bytes
        gap_bytes = self._bytes[source] - self._bytes[target] * scale
        worth_bytes = max(MIN_GAP_BYTES, MIN_GAP_FRACTION * self._bytes[source])
        return gap_bytes > worth_bytes and gap_bytes >= size_bytes * (1 + scale)

    def _order(self, node: str) -> tuple[float, str]:
        return self._bytes[node] / self._nodes[node].total_bytes, node


async def balancing_shifts(session: Session) -> AsyncIterator[tuple[str, Shift]]:
    """Yields moves, each with its segments' placement id. Finish each before taking the next."""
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
    """Returns the nodes with failing disks, which look like the best targets once emptied."""
    try:
        listed = await session.coordinators.call(LIST_NODES, GetStatus(probe=False))
    except UnknownRoute:  # A coordinator of the first release does not know of failing disks.
        return set()
    return {node.id for node in listed.nodes if node.failing}


def _shares_bytes(segment: Segment, layout: Layout) -> dict[str, int]:
    position_bytes = layout.profile.chunk_bytes_for(segment.size_bytes)
    return {node: len(share) * position_bytes for node, share in layout.placement.shares().items()}
