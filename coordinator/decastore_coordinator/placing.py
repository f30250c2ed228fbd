"""Where data should go. Pure functions of a roster; the searches behind them are in `coding`."""

from collections.abc import Callable, Sequence

from decastore_coding.placement import reassign, tuned_tables
from decastore_coordinator.roster import Node, Roster
from decastore_protocol.errors import WriteRefused
from decastore_protocol.phrases import named_are
from decastore_protocol.profiles import code_of
from decastore_protocol.records import Placement, Profile
from decastore_protocol.repair_api import Scope, Shift

NodesByCluster = tuple[tuple[str, ...], ...]


def writable_nodes(clusters: Sequence[str], roster: Roster, *, only_up: bool) -> NodesByCluster:
    """The nodes that new data may be placed on.

    A node that is merely down keeps its place, and what it misses is filled in on its return,
    unless `only_up` is set. A cluster with no better nodes keeps those that it has.
    """
    wishes: list[Callable[[Node], bool]] = [
        lambda node: not node.member.out,
        lambda node: node.up or not only_up,
        lambda node: node.has_room,
    ]
    chosen = {name: [node for node in roster.in_cluster(name) if node.active] for name in clusters}
    if empty := [name for name, nodes in chosen.items() if not nodes]:
        raise WriteRefused(
            f"{named_are('Cluster', empty)} without any node, so new data could not survive "
            "the loss of a cluster. Start a node there with: decastore node --init"
        )
    for wish in wishes:
        chosen = {name: list(filter(wish, nodes)) or nodes for name, nodes in chosen.items()}
    return tuple(tuple(node.member.id for node in nodes) for nodes in chosen.values())


def new_placements(profile: Profile, nodes: NodesByCluster, spread: bool) -> list[Placement]:
    tables = tuned_tables(code_of(profile), tuple(profile.colors), nodes, spread)
    return [Placement(profile.id, table) for table in tables]


def least_damaged(placements: Sequence[Placement], roster: Roster) -> list[Placement]:
    """Those that would leave the fewest chunks unwritten now."""
    holes = [len(roster.out_of_reach(placement)) for placement in placements]
    return [placement for placement, n in zip(placements, holes, strict=True) if n == min(holes)]


def room_in(placement: Placement, roster: Roster) -> float:
    """The weight of a placement for new data: the free space of its fullest node, per chunk."""
    return 1 + min(
        (
            roster.nodes[node].free_bytes / len(positions)
            for node, positions in placement.shares().items()
            if roster.is_up(node)
        ),
        default=0,
    )


def in_scope(node: Node, scope: Scope) -> bool:
    everything = not (scope.nodes or scope.clusters)
    return everything or node.member.name in scope.nodes or node.member.cluster in scope.clusters


def given_up(node: Node, scope: Scope) -> bool:
    """Whether a repair treats the node's chunks as lost for good."""
    dead = node.member.replaced or (not node.up and node.silent_s >= scope.grace_s)
    return dead and in_scope(node, scope)


def receivers(clusters: Sequence[str], roster: Roster, scope: Scope) -> NodesByCluster:
    """The nodes that chunks may be moved to, the emptiest first."""
    able = [node for node in roster if node.up and node.active and node.has_room]
    # By order of magnitude, so that the order, and with it the result, is steady.
    able.sort(key=lambda node: -node.free_bytes.bit_length())
    return tuple(
        tuple(
            n.member.id for n in able if n.member.cluster == name and n.member.id not in scope.avoid
        )
        for name in clusters
    )


def repaired_placement(
    profile: Profile, placement: Placement, roster: Roster, scope: Scope, spread: bool
) -> Placement:
    """`placement` with the chunks of dead and draining nodes moved to live ones, if there are any.

    A repair moves nothing else, since it is in a hurry. A drain and a rebalance also move the few
    chunks that keep or restore the tolerance.
    """
    holders = set(placement.nodes)
    known = [roster.nodes[node] for node in holders if node in roster.nodes]
    draining = {n.member.id for n in known if n.member.role != "active" and in_scope(n, scope)}
    dead = holders.difference(node.member.id for node in known if not given_up(node, scope))
    guessed = len(known) < len(holders)  # A rebuild found no node for some positions.
    balance = bool(draining) or guessed or (scope.balance and not roster.out_of_reach(placement))
    if not dead and not balance:
        return placement
    nodes = receivers(profile.clusters, roster, scope)
    table = reassign(
        code_of(profile),
        tuple(profile.colors),
        placement.nodes,
        nodes,
        spread,
        pinned=frozenset(holders.difference(dead, draining, *nodes)),
        heirs=roster.heirs(),
        balance=balance,
    )
    return Placement(placement.profile, table)


def shifted(placement: Placement, shift: Shift, roster: Roster) -> Placement:
    """One node in another's stead, which changes no tolerance. Unchanged if that cannot be."""
    source, target = roster.nodes.get(shift.source), roster.nodes.get(shift.target)
    if not (source and target and source.member.cluster == target.member.cluster):
        return placement
    if shift.target in placement.nodes or not (target.up and target.active and target.has_room):
        return placement
    nodes = tuple(shift.target if node == shift.source else node for node in placement.nodes)
    return Placement(placement.profile, nodes)


def to_store(
    source: Placement, target: Placement, missing: Sequence[int], roster: Roster, scope: Scope
) -> tuple[int, ...]:
    """The positions of a stripe to write: those that move, and holes that can be filled."""
    fillable = {
        position
        for position in missing
        if roster.is_up(node := target.nodes[position])
        and node not in scope.avoid
        and in_scope(roster.nodes[node], scope)
    }
    return tuple(sorted(fillable | moved(source, target)))


def moved(source: Placement, target: Placement) -> frozenset[int]:
    pairs = zip(source.nodes, target.nodes, strict=True)
    return frozenset(position for position, (old, new) in enumerate(pairs) if old != new)
