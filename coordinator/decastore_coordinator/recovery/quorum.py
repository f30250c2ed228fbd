"""Whom a recovery waits for, and when it knows enough to serve without them. No I/O.

A put or a delete is acknowledged only after a seal or a tombstone has gone to a node in every
cluster that has one able to take it. Whoever has read all the nodes of a cluster has therefore seen
every put and delete, except those made while that whole cluster was out. With two clusters read,
and at least half of all, something can be missed only if it was acknowledged while all of those
were out at once, which is more than a store survives. One that survives two clusters needs three.

During a reshape this must hold for the old shape's clusters and for the new one's.
"""

from collections.abc import Collection, Sequence

from decastore_coordinator.nodes.node_map import Node, NodeMap
from decastore_protocol.formats.descriptor import Descriptor


def awaited(node_map: NodeMap, read: Collection[str]) -> list[Node]:
    """The members that have not been read, and are not drained, replaced, retired or on standby."""
    return [n for n in node_map if n.member.id not in read and n.in_service]


def is_certain(
    descriptor: Descriptor, node_map: NodeMap, read: Collection[str], blank: Collection[str] = ()
) -> bool:
    """Whether the nodes that were read have seen every put and delete that was acknowledged.

    A cluster with a `blank` replacement for a node has forgotten some of what it saw.
    """
    if not (missing := awaited(node_map, read)):
        return True
    heard = {node.member.cluster for node in node_map if node.member.id in read}
    heard -= {node.member.cluster for node in missing}
    heard -= {node.member.cluster for node in node_map if node.member.id in blank}
    return all(
        len(heard.intersection(shape.clusters))
        >= max(shape.clusters_survived + 1, len(shape.clusters) / 2)
        for shape in descriptor.shapes
    )


def can_vouch(clusters: Sequence[str], node_map: NodeMap, heard: Collection[str]) -> bool:
    """Whether these nodes are enough to tell that a catalog which seems current really is.

    Checkpoints go to every node that is up. A few nodes may have been away and missed the latest,
    but hardly most of them, or all those of half the clusters.
    """
    unheard = awaited(node_map, heard)
    is_majority = 2 * len(unheard) < len(awaited(node_map, ()))
    return is_majority or 2 * len({node.member.cluster for node in unheard}) <= len(clusters)
