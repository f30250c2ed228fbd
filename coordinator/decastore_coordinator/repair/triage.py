"""Decides what a repair should do about one holding, in pure functions of gathered facts."""

from collections.abc import Iterator
from dataclasses import dataclass

from decastore_coordinator.nodes.node_map import NodeMap
from decastore_coordinator.placement import placing
from decastore_coordinator.status.redundancy import Redundancy, at_least
from decastore_protocol.api.repair import Scope
from decastore_protocol.formats.descriptor import Shape
from decastore_protocol.formats.records import Placement

_HOPELESS = "Too many nodes are down to decode some objects. They are kept. Bring nodes back."


@dataclass(frozen=True)
class HoldingFacts:
    redundancy: Redundancy
    """The holding's placement, and every position that cannot be read now."""
    missing: tuple[int, ...]
    """The positions that the catalog records as missing, whether or not their nodes are up."""
    target: Placement
    """The placement that the data should be on after the repair."""
    shape: Shape


@dataclass(frozen=True)
class Triage:
    needs_repair: bool
    left_undone: tuple[str, ...]
    """Sentences for the operator on what the repair cannot put right, without repeats."""


def triage(facts: HoldingFacts, node_map: NodeMap, scope: Scope) -> Triage:
    redundancy = facts.redundancy
    wanted = placing.to_store(redundancy.placement, facts.target, facts.missing, node_map, scope)
    notes = [
        *_obstacles(facts, wanted, node_map, scope),
        *_lost_margin(facts, wanted),
        *_stranded(facts.target, node_map, scope),
    ]
    left_undone = tuple(dict.fromkeys(notes))
    if scope.skip_hopeless and _hopeless(redundancy, node_map):
        return Triage(needs_repair=False, left_undone=(*left_undone, _HOPELESS))
    # Stripes that cannot be decoded are handed out too, so that the repair can name their objects.
    return Triage(bool(wanted) or not redundancy.decodes, left_undone)


def _hopeless(redundancy: Redundancy, node_map: NodeMap) -> bool:
    """Whether the nodes that are down are alone enough to prevent decoding.

    Chunks that were only reported missing are not counted, since a repair may find them after all.
    """
    return not Redundancy(
        redundancy.profile, redundancy.placement, node_map.out_of_reach(redundancy.placement)
    ).decodes


def urgency(redundancy: Redundancy) -> tuple[int, int]:
    """Returns a sort key that puts first the stripes that survive the fewest further losses.

    Those that cannot be decoded go last, since nothing can be done for them.
    """
    margin = redundancy.nodes_tolerated() if redundancy.decodes else redundancy.profile.length
    return (margin, -len(redundancy.lost))


def _obstacles(
    facts: HoldingFacts, wanted: tuple[int, ...], node_map: NodeMap, scope: Scope
) -> Iterator[str]:
    """Explains why lost chunks that are not in `wanted` will stay lost."""
    redundancy = facts.redundancy
    for position in sorted(redundancy.lost.difference(wanted)):
        node = node_map.nodes.get(redundancy.placement.nodes[position])
        if (cluster := redundancy.profile.cluster_of(position)) not in facts.shape.clusters:
            yield f"Some objects still rely on cluster {cluster}. Finish with: decastore reshape"
        elif node and node.up and node.member.id in scope.avoid:
            yield f"Node {node.member.name} still lacks chunks."
        elif node and node.failing and placing.in_scope(node, scope):
            yield f"Node {node.member.name} lacks chunks, and its disk takes no writes. Replace it."
        elif node and scope.balance and not node.up:
            yield (
                f"Node {node.member.name} is down, so what it has a part of was not moved. "
                "Start it, or run first: decastore repair"
            )
        elif node is None or placing.given_up(node, scope):
            yield (
                f"Cluster {cluster} has no live node with room for its chunks. Start its nodes, "
                "or blank replacements, then run: decastore repair"
            )


def _lost_margin(facts: HoldingFacts, wanted: tuple[int, ...]) -> Iterator[str]:
    """Says so if the data will be whole, and yet not survive what its layout was designed for."""
    redundancy, goal = facts.redundancy, facts.shape.survive
    if goal != "cluster" and redundancy.profile == facts.shape.coded:
        after = Redundancy(redundancy.profile, facts.target, redundancy.lost.difference(wanted))
        if not after.lost and not at_least(after.survives, goal):
            yield (
                f"On the nodes that take data now, some stripes do not survive {goal}. Bring nodes "
                "back or add some, then run: decastore rebalance"
            )


def _stranded(target: Placement, node_map: NodeMap, scope: Scope) -> Iterator[str]:
    """Names the draining and failing nodes that would still hold chunks after the repair."""
    for node in filter(None, map(node_map.nodes.get, dict.fromkeys(target.nodes))):
        if node.member.role != "active" and node.up and placing.in_scope(node, scope):
            yield (
                f"The chunks of draining node {node.member.name} have nowhere to go. "
                f"Add a node to cluster {node.member.cluster}."
            )
        elif node.failing and placing.given_up(node, scope):
            yield (
                f"The chunks of failing node {node.member.name} have nowhere to go. "
                f"Replace its disk, or add a node to cluster {node.member.cluster}."
            )
