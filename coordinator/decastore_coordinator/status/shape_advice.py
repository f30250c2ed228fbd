"""The notes about the store's shape: its margin, a reshape, and nodes that stand outside it."""

from collections.abc import Iterator, Sequence

from decastore_coordinator.nodes.node_map import NodeMap
from decastore_coordinator.placement.outage import clusters_out
from decastore_coordinator.status.redundancy import Redundancy, at_least
from decastore_protocol.formats.descriptor import Descriptor, Shape
from decastore_protocol.phrases import listed, named_are


def margin_notes(
    shape: Shape, stored: Sequence[Redundancy], coming: Sequence[Redundancy]
) -> Iterator[str]:
    """Notes stripes that have lost nothing, and yet lack the margin of their layout."""

    def lack_margin(redundancies: Sequence[Redundancy]) -> bool:
        whole = (e for e in redundancies if e.profile == shape.coded and not e.lost)
        return not all(at_least(each.survives, shape.survive) for each in whole)

    if lack_margin(coming):
        yield (
            f"With the nodes in service, the layout does not survive {shape.survive}. Add nodes, "
            f"or have one designed for these: decastore reshape --survive {shape.survive}"
        )
    elif lack_margin(stored):
        yield (
            f"Some stripes do not survive {shape.survive}, since nodes were away when they were "
            "placed. Once every node takes data, run: decastore rebalance"
        )


def reshape_notes(descriptor: Descriptor, node_map: NodeMap, any_stale: bool) -> Iterator[str]:
    shape = descriptor.shape
    if out := clusters_out(shape, node_map):
        if len(left := [name for name in shape.clusters if name not in out]) >= 2:
            upgrade = "decastore upgrade, then " if descriptor.format == 1 else ""
            if len(out) <= shape.clusters_survived:
                yield (
                    f"If {listed(out)} will not be back, protect the data on the other clusters "
                    f"with: {upgrade}decastore reshape --clusters {','.join(left)}"
                )
    elif descriptor.former:
        yield "A reshape is under way. A worker finishes it, or run: decastore reshape"
    elif any_stale:
        yield (
            "Some objects lack the store's shape, since they were put during an outage or a "
            "reshape. A worker converts them, or run: decastore reshape"
        )


def node_notes(
    descriptor: Descriptor, node_map: NodeMap, first_release: list[str]
) -> Iterator[str]:
    if standby := list(dict.fromkeys(node.member.cluster for node in node_map if node.standby)):
        yield (
            f"{named_are('Cluster', standby)} not part of the store's shape. To add, run: "
            f"decastore reshape --clusters {','.join([*descriptor.shape.clusters, *standby])}. "
            "Or stop the nodes, and give each up with: decastore retire NODE"
        )
    if first_release:
        yield (
            f"{named_are('Node', first_release)} of the first release, which prevents a reshape "
            "and the protection of puts during an outage. Restart with this release."
        )
