"""The notes about nodes and data. A note names a command only if that command can help now."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from decastore_coordinator.nodes.node_map import Node, NodeMap
from decastore_coordinator.status.redundancy import Redundancy
from decastore_protocol.formats.descriptor import Descriptor, Shape
from decastore_protocol.formats.profiles import code_of
from decastore_protocol.formats.records import Placement
from decastore_protocol.phrases import named_are, printable

MAX_FAULTS_QUOTED = 8
MAX_CLOCK_LAG_S = 3600.0


def clock_notes(lag_s: float) -> Iterator[str]:
    if abs(lag_s) > MAX_CLOCK_LAG_S:
        side = "behind" if lag_s > 0 else "ahead of"
        yield (
            f"The store's clock is {abs(lag_s) / 3600:,.1f} h {side} the coordinator's, so locks "
            "end and lifecycle rules act that much later. Check the coordinator's time. If it is "
            "right, run: decastore clock --accept"
        )


def node_notes(descriptor: Descriptor, node_map: NodeMap, *, replaceable: bool) -> Iterator[str]:
    """Yields notes on nodes that are down, failing, full or slow.

    `replaceable` is false if the data on the nodes that are down may exist nowhere else. Blank
    replacements are then not advised.
    """
    start = "Start what has stopped, " + (
        "or blank replacements." if replaceable else "with its data."
    )
    serving = [node for node in node_map if node.in_service]
    alive = {node.member.cluster for node in serving if node.up}
    silent = {node.member.cluster for node in serving} - alive
    if silent:
        names = [name for name in descriptor.clusters if name in silent]
        yield f"{named_are('Cluster', names)} down. {start}"
    if down := [n.member.name for n in serving if not n.up and n.member.cluster in alive]:
        retire = " Give up a node that is gone for good with: decastore retire NODE"
        yield f"{named_are('Node', down)} down. {start}{retire if replaceable else ''}"
    failing = [node for node in serving if node.failing]
    for node in failing[:MAX_FAULTS_QUOTED]:
        yield (
            f"Node {node.member.name} is failing, and takes no new data: "
            f"{printable(node.disk_fault).rstrip('.')}. Fix or replace its disk."
        )
    if others := [node.member.name for node in failing[MAX_FAULTS_QUOTED:]]:
        yield f"{named_are('Node', others)} failing too."
    working = [node for node in serving if node.up and not node.failing]
    if full := [node.member.name for node in working if not node.has_room]:
        yield (
            f"{named_are('Node', full)} full. Add a node to the same cluster, or remove objects "
            "and run: decastore gc"
        )
    if slow := [node.member.name for node in working if node.slow]:
        yield f"{named_are('Node', slow)} slow. Check the disk, the load and the network there."


def data_notes(
    shape: Shape,
    node_map: NodeMap,
    stored: Sequence[Redundancy],
    detours: Mapping[Placement, bool],
) -> Iterator[str]:
    """Yields notes on data that is undecodable, in need of repair, undrained or crowded.

    `detours` says of each placement that goes around a node whether its data can go home now.
    """
    yield from _undecodable_notes(node_map, [e for e in stored if not e.decodes])
    yield from _repair_notes(shape, node_map, [e for e in stored if e.decodes])
    holders = {node for redundancy in stored for node in redundancy.placement.nodes}
    for node in node_map:
        role = node.member.role
        if (
            node.up
            and not node.standby
            and (role == "draining" or (role == "drained" and node.member.id in holders))
        ):
            yield _drain_note(node, node_map)
    current = [e for e in stored if e.profile in (shape.coded, shape.small)]
    crowded = [e.placement for e in current if _crowded(e, node_map, shape)]
    yield from dict.fromkeys(_crowding_note(node_map, detours.get(each)) for each in crowded)


def _undecodable_notes(node_map: NodeMap, undecodable: Sequence[Redundancy]) -> Iterator[str]:
    down = {node.member.id for node in node_map if not node.up}
    if any(down.intersection(redundancy.placement.nodes) for redundancy in undecodable):
        yield (
            "Some objects cannot be decoded now. Nothing was deleted. "
            "Bring nodes back with their data; blank replacements cannot help."
        )
    elif undecodable:
        yield (
            "Some objects have lost too many chunks to be decoded. Nothing was deleted. "
            "Bring back the disks that were replaced, if you have them. "
            "To have the objects named, run: decastore repair"
        )


def _repair_notes(
    shape: Shape, node_map: NodeMap, decodable: Sequence[Redundancy]
) -> Iterator[str]:
    """Advises a repair where one can help. A chunk is rebuilt only in its own cluster."""
    able = {node.member.cluster for node in node_map if node.writable}
    # A repair fills a hole on a working node in place, even if that node is full.
    full = {n.member.id for n in node_map if n.up and n.active and not (n.failing or n.has_room)}
    holes = {(e.profile.cluster_of(p), e.placement.nodes[p]) for e in decodable for p in e.lost}
    stuck = {(cluster, node) for cluster, node in holes if cluster not in able or node in full}
    if holes - stuck:
        yield "Some chunks are missing or out of reach. Rebuild them with: decastore repair"
    if names := [name for name in shape.clusters if any(name == each for each, _ in stuck)]:
        yield (
            f"{named_are('Cluster', names)} short of chunks, which cannot be rebuilt until the "
            "nodes there take data again."
        )
    failing = {n.member.id for n in node_map if n.failing and n.member.cluster in able}
    if any(failing.intersection(redundancy.placement.nodes) for redundancy in decodable):
        yield "Some chunks are on a failing node. Move them off it with: decastore repair"


def _drain_note(node: Node, node_map: NodeMap) -> str:
    name, cluster = node.member.name, node.member.cluster
    if any(other.writable for other in node_map.in_cluster(cluster)):
        return f"Node {name} is not yet drained. Finish with: decastore drain {name}"
    return (
        f"Node {name} is not yet drained, and no other node of cluster {cluster} can take its "
        f"data. Bring one back or add one, or keep the node with: decastore drain {name} --cancel"
    )


def _crowding_note(node_map: NodeMap, can_go_home: bool | None) -> str:
    """Advises how to spread stripes out. `can_go_home` is None unless they are on a detour."""
    crowded = "Some stripes are crowded onto fewer nodes than the store has."
    if can_go_home:
        return f"{crowded} Move them to the nodes that were away with: decastore repair"
    if all(node.writable and not node.slow for node in node_map if node.active):
        return f"{crowded} Spread them out with: decastore rebalance"
    return f"{crowded} They can be spread out once every node is fit to take data again."


def _crowded(redundancy: Redundancy, node_map: NodeMap, shape: Shape) -> bool:
    """Whether the placement uses fewer nodes than it could on the store as it is now."""
    profile = redundancy.profile
    blocks, spread = code_of(profile).super_symbols, shape.spread or bool(shape.slots)
    units = Counter(profile.colors if spread else (profile.colors[block[0]] for block in blocks))
    wanted = sum(
        min(units[color], sum(node.active for node in node_map.in_cluster(cluster)))
        for color, cluster in enumerate(profile.clusters)
    )
    return len(set(redundancy.placement.nodes)) < wanted
