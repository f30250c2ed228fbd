"""The nodes of a store at one instant: a plain value that decisions are made from."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace

from decastore_coordinator.catalog.schema import Member
from decastore_protocol.api.coordinator import NodeAddress
from decastore_protocol.api.reports import NodeState
from decastore_protocol.errors import NotFound
from decastore_protocol.formats.records import Placement
from decastore_protocol.limits import MAX_STRIPE_BYTES
from decastore_protocol.phrases import listed

MIN_FREE_BYTES = MAX_STRIPE_BYTES


@dataclass(frozen=True)
class Node:
    member: Member
    up: bool
    silent_s: float
    """The time since this coordinator last heard from the node."""
    free_bytes: int
    total_bytes: int
    """0 until the node has reported."""
    disk_fault: str = ""
    """Why its disk takes no writes, in the node's own words; empty while the disk works."""
    failing_s: float = 0.0
    """How long it has had that fault."""
    slow: bool = False
    """It answers, but takes far longer than the other nodes."""
    coordinators: tuple[str, ...] = ()
    """The URLs that it sends heartbeats to; empty for a node of the first release."""
    standby: bool = False
    """Its cluster has yet to be added to the store's shape, or has been taken out of it."""

    @property
    def in_service(self) -> bool:
        """Whether the store may rely on what it holds. Any other can be stopped at any moment."""
        return self.member.role != "drained" and not self.standby

    @property
    def failing(self) -> bool:
        """It is up and may still serve reads, but cannot store anything."""
        return self.up and bool(self.disk_fault)

    @property
    def writable(self) -> bool:
        """Whether it can be given chunks now. A slow node can, but is a poor choice."""
        return self.up and self.active and self.has_room and not self.failing

    @property
    def has_room(self) -> bool:
        return self.total_bytes == 0 or self.free_bytes >= MIN_FREE_BYTES

    @property
    def active(self) -> bool:
        return self.member.role == "active" and not (self.member.replaced or self.standby)

    @property
    def state(self) -> NodeState:
        role = self.member.role
        if role == "drained" or (role == "draining" and self.up):
            return role
        return "up" if self.up else "down"

    @property
    def address(self) -> NodeAddress:
        member = self.member
        return NodeAddress(
            member.id, member.name, member.cluster, member.url, member.external_url, self.up
        )


@dataclass(frozen=True)
class NodeMap:
    nodes: Mapping[str, Node]
    """By id, in the order of their names. Replaced nodes are here too, and never up."""

    def __iter__(self) -> Iterator[Node]:
        return (node for node in self.nodes.values() if not node.member.replaced)

    def is_up(self, node_id: str) -> bool:
        return node_id in self.nodes and self.nodes[node_id].up

    def in_cluster(self, cluster: str) -> list[Node]:
        return [node for node in self if node.member.cluster == cluster]

    def named(self, name: str) -> Node:
        for node in self:
            if node.member.name == name:
                return node
        known = listed(node.member.name for node in self) or "none yet"
        raise NotFound(f"There is no node {name!r}. The store's nodes are: {known}.")

    def out_of_reach(self, placement: Placement) -> frozenset[int]:
        """The positions whose nodes are not up."""
        return frozenset(p for p, node in enumerate(placement.nodes) if not self.is_up(node))

    def in_shape(self, clusters: Collection[str]) -> "NodeMap":
        """The map as it would be if these clusters were in service, and no others."""
        return NodeMap(
            {
                node_id: replace(node, standby=node.member.cluster not in clusters)
                for node_id, node in self.nodes.items()
            }
        )

    def replacements(self) -> dict[str, str]:
        """Maps the id of each replaced node to the id of the node that now has its name."""
        owners = {node.member.name: node.member.id for node in self}
        return {
            node_id: owners[node.member.name]
            for node_id, node in self.nodes.items()
            if node.member.replaced and node.member.name in owners
        }
