"""Decides where data goes, in pure functions of a node map. The searches are in `coding`."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial

from decastore_coding.margins.goals import Margin
from decastore_coding.placement import reassign, tuned_tables
from decastore_coding.tolerance import nodes_after_cluster
from decastore_coordinator.nodes.node_map import Node, NodeMap
from decastore_protocol.api.repair import Scope, Shift
from decastore_protocol.errors import WriteRefused
from decastore_protocol.formats.descriptor import Descriptor
from decastore_protocol.formats.profiles import code_of
from decastore_protocol.formats.records import Placement, Profile
from decastore_protocol.phrases import named_are

NodesByCluster = tuple[tuple[str, ...], ...]


@dataclass(frozen=True)
class Policy:
    """What the placements of a profile aim for."""

    spread: bool
    margin: Margin | None = None


def policy_for(profile: Profile, descriptor: Descriptor) -> Policy:
    for shape in descriptor.shapes:
        if shape.coded == profile:
            margin = Margin(shape.survive, tuple(shape.slots)) if shape.slots else None
            return Policy(shape.spread, margin)
    return Policy(descriptor.shape.spread)


def usual_nodes(clusters: Sequence[str], node_map: NodeMap) -> NodesByCluster:
    """The nodes that the usual placements of new data are made from.

    A node that is merely down or failing keeps its place in those, and puts make a detour around
    it until it is back. Nodes that are given up or full are left out, unless that would leave
    their cluster with none.
    """
    preferences: list[Callable[[Node], bool]] = [
        lambda node: not node.member.out,
        lambda node: node.has_room,
    ]
    chosen = {
        name: [node for node in node_map.in_cluster(name) if node.active] for name in clusters
    }
    if empty := [name for name, nodes in chosen.items() if not nodes]:
        raise WriteRefused(
            f"{named_are('Cluster', empty)} without any node, so new data could not survive "
            "the loss of a cluster. Start a node there with: decastore node --init"
        )
    for preference in preferences:
        chosen = {name: list(filter(preference, nodes)) or nodes for name, nodes in chosen.items()}
    return tuple(tuple(node.member.id for node in nodes) for nodes in chosen.values())


def new_placements(profile: Profile, nodes: NodesByCluster, policy: Policy) -> list[Placement]:
    tables = tuned_tables(
        code_of(profile), tuple(profile.colors), nodes, policy.spread, margin=policy.margin
    )
    return [Placement(profile.id, table) for table in tables]


def unfit_nodes(node_map: NodeMap) -> frozenset[str]:
    """The ids of the nodes that new data should go around.

    A slow node is one of them only if its cluster has a writable node that is not slow.
    """
    clusters_with_fast_node = {
        node.member.cluster for node in node_map if node.writable and not node.slow
    }
    return frozenset(
        node_id
        for node_id, node in node_map.nodes.items()
        if not node.writable or (node.slow and node.member.cluster in clusters_with_fast_node)
    )


def least_affected(placements: Sequence[Placement], unfit: Collection[str]) -> list[Placement]:
    """Returns the placements that have the fewest positions on the `unfit` nodes."""
    counts = [sum(node in unfit for node in placement.nodes) for placement in placements]
    return [each for each, n in zip(placements, counts, strict=True) if n == min(counts)]


def substitutes(
    clusters: Sequence[str], node_map: NodeMap, leaving: Collection[str]
) -> NodesByCluster:
    """The nodes that can stand in for those that are `leaving`; slow ones only as a last resort."""
    chosen = []
    for name in clusters:
        able = [n for n in node_map.in_cluster(name) if n.writable and n.member.id not in leaving]
        chosen.append(tuple(n.member.id for n in [n for n in able if not n.slow] or able))
    return tuple(chosen)


def detour(
    profile: Profile,
    placement: Placement,
    leaving: frozenset[str],
    nodes: NodesByCluster,
    policy: Policy,
) -> Placement:
    """`placement` with the positions of the `leaving` nodes, and no others, moved to `nodes`.

    In a cluster that has none of `nodes` the positions stay, and a put leaves holes there.
    """
    pinned = frozenset(placement.nodes).difference(leaving, *nodes)
    table = reassign(
        code_of(profile),
        tuple(profile.colors),
        placement.nodes,
        nodes,
        policy.spread,
        pinned=pinned,
        margin=policy.margin,
    )
    return Placement(placement.profile, table)


def room_in(placement: Placement, node_map: NodeMap) -> float:
    """The weight of a placement for new data: the free space of its fullest node, per chunk."""
    return 1 + min(
        (
            node_map.nodes[node].free_bytes / len(positions)
            for node, positions in placement.shares().items()
            if node_map.is_up(node)
        ),
        default=0,
    )


def in_scope(node: Node, scope: Scope) -> bool:
    everything = not (scope.nodes or scope.clusters)
    return everything or node.member.name in scope.nodes or node.member.cluster in scope.clusters


def given_up(node: Node, scope: Scope) -> bool:
    """Whether a repair takes the node's chunks elsewhere, because it is dead or its disk fails."""
    dead = node.member.replaced or (not node.up and node.silent_s >= scope.grace_s)
    failed = node.failing and node.failing_s >= scope.grace_s
    return (dead or failed) and in_scope(node, scope)


def receivers(clusters: Sequence[str], node_map: NodeMap, scope: Scope) -> NodesByCluster:
    """The nodes that chunks may be moved to, the emptiest first."""
    able = [node for node in node_map if node.writable]
    # Free space is compared by its power of two (5 GiB and 7 GiB are equal, 9 GiB is more), so that
    # small changes in it do not change the order, and with it the placement.
    able.sort(key=lambda node: -node.free_bytes.bit_length())
    return tuple(
        tuple(
            n.member.id for n in able if n.member.cluster == name and n.member.id not in scope.avoid
        )
        for name in clusters
    )


def repaired_placement(
    profile: Profile, placement: Placement, node_map: NodeMap, scope: Scope, policy: Policy
) -> Placement:
    """`placement` with the chunks of dead, failing and draining nodes moved to writable ones.

    A repair is in a hurry, and moves nothing else unless that keeps a margin. A drain and a
    rebalance always move the few chunks that keep or restore the tolerance.
    """
    holders = set(placement.nodes)
    known = [node_map.nodes[node] for node in holders if node in node_map.nodes]
    draining = {n.member.id for n in known if n.member.role != "active" and in_scope(n, scope)}
    dead = holders.difference(node.member.id for node in known if not given_up(node, scope))
    guessed = len(known) < len(holders)  # A rebuild found no node for some positions.
    balance = bool(draining) or guessed or (scope.balance and not node_map.out_of_reach(placement))
    if not dead and not balance:
        return placement
    nodes = receivers(profile.clusters, node_map, scope)
    reassigned = partial(
        reassign,
        code_of(profile),
        tuple(profile.colors),
        placement.nodes,
        nodes,
        policy.spread,
        pinned=frozenset(holders.difference(dead, draining, *nodes)),
        replacements=node_map.replacements(),
        margin=policy.margin,
    )
    repaired = Placement(placement.profile, reassigned(balance=balance))
    if policy.margin and not balance and not _has_margin(profile, repaired):
        balanced = Placement(placement.profile, reassigned(balance=True))
        return balanced if _has_margin(profile, balanced) else repaired
    return repaired


def _has_margin(profile: Profile, placement: Placement) -> bool:
    """Whether the placement survives the loss of a cluster and a node."""
    nodes = [frozenset(share) for share in placement.shares().values()]
    return nodes_after_cluster(code_of(profile), profile.shares(), nodes) > 0


def homeward(detour: Placement, home: Placement, node_map: NodeMap, scope: Scope) -> Placement:
    """`detour` with each position back on its home node, where that node is fit to take it."""
    fit = {
        node.member.id
        for node in node_map
        if node.writable and not node.slow and in_scope(node, scope)
    }.difference(scope.avoid)
    pairs = zip(detour.nodes, inherited(home, node_map).nodes, strict=True)
    return Placement(detour.profile, tuple(usual if usual in fit else now for now, usual in pairs))


def remaining_home(home: Placement, before: Placement, after: Placement) -> Placement:
    """`home` without the nodes that a repair has given up, in moving from `before` to `after`.

    Their chunks stay where the repair puts them, or a flapping node would draw them back each time.
    """
    triples = zip(home.nodes, before.nodes, after.nodes, strict=True)
    return Placement(
        home.profile, tuple(new if old == usual else usual for usual, old, new in triples)
    )


def inherited(placement: Placement, node_map: NodeMap) -> Placement:
    """`placement` with each replaced node exchanged for the one that took its name."""
    replacements = {
        old: new
        for old, new in node_map.replacements().items()
        if node_map.nodes[old].member.cluster == node_map.nodes[new].member.cluster
    }
    return Placement(
        placement.profile, tuple(replacements.get(node, node) for node in placement.nodes)
    )


def shifted(placement: Placement, shift: Shift, node_map: NodeMap) -> Placement:
    """Returns `placement` with one node's positions all given to another node of its cluster.

    That changes no tolerance. The placement is returned as it is if the other node is already in
    it, or cannot take data.
    """
    source, target = node_map.nodes.get(shift.source), node_map.nodes.get(shift.target)
    if not (source and target and source.member.cluster == target.member.cluster):
        return placement
    if shift.target in placement.nodes or not target.writable:
        return placement
    nodes = tuple(shift.target if node == shift.source else node for node in placement.nodes)
    return Placement(placement.profile, nodes)


def to_store(
    source: Placement, target: Placement, missing: Sequence[int], node_map: NodeMap, scope: Scope
) -> tuple[int, ...]:
    """The positions of a stripe to write: those that move, and holes that can be filled."""
    fillable = {
        position
        for position in missing
        if node_map.is_up(node := target.nodes[position])
        and not node_map.nodes[node].failing
        and node not in scope.avoid
        and in_scope(node_map.nodes[node], scope)
    }
    return tuple(sorted(fillable | moved(source, target)))


def moved(source: Placement, target: Placement) -> frozenset[int]:
    pairs = zip(source.nodes, target.nodes, strict=True)
    return frozenset(position for position, (old, new) in enumerate(pairs) if old != new)
