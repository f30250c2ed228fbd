"""What a repair does about a holding, decided from facts alone, without a store."""

import pytest

from decastore_coordinator.catalog.schema import Member
from decastore_coordinator.nodes.node_map import Node, NodeMap
from decastore_coordinator.repair.triage import HoldingFacts, triage, urgency
from decastore_coordinator.status.redundancy import Redundancy
from decastore_protocol.api.repair import Scope
from decastore_protocol.formats.descriptor import Shape
from decastore_protocol.formats.records import Placement, Profile

COPIES = Profile(None, ("red", "green", "blue"), bytes([0, 1, 2]), 1024)
SHAPE = Shape(Profile((3, 2, 3, 2), COPIES.clusters, bytes([0, 1, 2] * 3), 1024), COPIES, False)
HOME = Placement(COPIES.id, ("red-1", "green-1", "blue-1"))
MOVED = Placement(COPIES.id, ("red-2", "green-1", "blue-1"))


def node(name, condition):
    role = "draining" if condition == "draining" else "active"
    member = Member(name, name, name.split("-")[0], "", "", role)
    fault = "read-only" if condition == "failing" else ""
    return Node(member, condition != "down", 10.0, 0, 0, disk_fault=fault)


ALL_DOWN = dict.fromkeys(HOME.nodes, "down")
CASES = {
    # The nodes' conditions, missing positions, target, scope; needs repair, words of each note.
    "whole": ({}, (), HOME, Scope(), False, []),
    "a hole": ({}, (0,), HOME, Scope(), True, []),
    "a hole out of scope": ({}, (0,), HOME, Scope(clusters=("blue",)), False, []),
    "a hole on an avoided node": ({}, (0,), HOME, Scope(avoid=("red-1",)), False, ["still lacks"]),
    "a hole on a failing node": (
        {"red-1": "failing"},
        (0,),
        HOME,
        Scope(),
        False,
        ["takes no writes", "failing node"],
    ),
    "down, with a substitute": ({"red-1": "down"}, (), MOVED, Scope(), True, []),
    "down, without one": ({"red-1": "down"}, (), HOME, Scope(), False, ["no live node"]),
    "down within the grace time": ({"red-1": "down"}, (), HOME, Scope(grace_s=60), False, []),
    "down in a rebalance": ({"red-1": "down"}, (), HOME, Scope(balance=True), False, ["not moved"]),
    "draining to nowhere": ({"red-1": "draining"}, (), HOME, Scope(), False, ["draining node"]),
    "undecodable": (ALL_DOWN, (), HOME, Scope(grace_s=60), True, []),
    "undecodable and skipped": (
        ALL_DOWN,
        (),
        HOME,
        Scope(grace_s=60, skip_hopeless=True),
        False,
        ["Too many nodes"],
    ),
    "all reported missing": ({}, (0, 1, 2), HOME, Scope(skip_hopeless=True), True, []),
}


@pytest.mark.parametrize("case", CASES)
def test_the_triage_of_a_holding(case):
    conditions, missing, target, scope, needs_repair, notes = CASES[case]
    nodes = NodeMap({name: node(name, conditions.get(name)) for name in (*HOME.nodes, "red-2")})
    redundancy = Redundancy(COPIES, HOME, nodes.out_of_reach(HOME).union(missing))
    decision = triage(HoldingFacts(redundancy, missing, target, SHAPE), nodes, scope)
    assert decision.needs_repair == needs_repair
    for words, note in zip(notes, decision.left_undone, strict=True):
        assert words in note


def test_stripes_nearest_to_loss_come_first_and_undecodable_ones_last():
    losses = [(0, 1), (0,), (), (0, 1, 2)]
    expected = [Redundancy(COPIES, HOME, frozenset(lost)) for lost in losses]
    assert sorted(expected[2:] + expected[:2], key=urgency) == expected
