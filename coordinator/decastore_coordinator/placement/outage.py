"""The profiles for a put while clusters are down. These are pure functions.

The usual profile would leave holes, and use up all that the object can lose. So the put is coded
over the clusters that are up, with double diversity among those. Once the others are back, a
rewrite gives the object the usual profile.
"""

from collections import Counter
from collections.abc import Collection

from msgspec.structs import replace

from decastore_coordinator.nodes.node_map import NodeMap
from decastore_protocol.formats.descriptor import Shape
from decastore_protocol.formats.records import Profile


def clusters_out(shape: Shape, node_map: NodeMap) -> list[str]:
    """The clusters that have had nodes, and now have none that can take data."""
    joined = {node.member.cluster for node in node_map.nodes.values()}
    able = {node.member.cluster for node in node_map if node.writable}
    return [name for name in shape.clusters if name in joined - able]


def profiles_without(
    shape: Shape, out: Collection[str], node_map: NodeMap
) -> tuple[Profile, Profile]:
    """The profiles for ordinary and for small objects, with the clusters `out` of action.

    With fewer out than the shape survives, the usual profiles still survive a cluster. With more,
    the store is past what it is made for, and only copies can still be stored.
    """
    if shape.outage is None or len(out) != shape.clusters_survived:
        return shape.coded, shape.small
    left = tuple(name for name in shape.clusters if name not in out)
    return replace(shape.outage, clusters=left), _copies(shape.small, left, node_map)


def _copies(usual: Profile, clusters: tuple[str, ...], node_map: NodeMap) -> Profile:
    """A copy in each cluster, and those of the missing clusters wherever most nodes have none."""
    writable = Counter(node.member.cluster for node in node_map if node.writable)
    spare_nodes = [writable[name] - 1 for name in clusters]
    colors = list(range(len(clusters)))
    while len(colors) < usual.length and max(spare_nodes) > 0:
        colors.append(spare_nodes.index(max(spare_nodes)))
        spare_nodes[colors[-1]] -= 1
    return replace(usual, clusters=clusters, colors=bytes(colors))
