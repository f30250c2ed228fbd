"""gc's verdicts on shards and seals, decided from facts alone, without a store."""

from dataclasses import replace

import pytest

from decastore_coordinator.catalog.schema import Ended, Member
from decastore_coordinator.garbage import verdicts
from decastore_coordinator.garbage.verdicts import LiveVersion, PlacedStripe, ShardVerdict
from decastore_coordinator.nodes.node_map import Node, NodeMap
from decastore_protocol.api.maintenance import Sweep, Witness
from decastore_protocol.api.node import SealName, ShardEntry
from decastore_protocol.formats.records import Placement
from decastore_protocol.formats.shard import StripeName

VERSION = "0" * 32
SWEEP = Sweep(began_at=1000.0, grace_s=100.0, dry_run=False)
DRY_RUN = Sweep(began_at=1000.0, grace_s=100.0, dry_run=True)
HELD_BACK = verdicts.sweep_that_frees_nothing(dry_run=False)

DELETED_LONG_AGO = Ended(ended_at=900.0, committed_at=1.0)
DELETED_JUST_NOW = Ended(ended_at=901.0, committed_at=1.0)
ABORTED_JUST_NOW = Ended(ended_at=999.0)

NODES = NodeMap(
    {
        name: Node(Member(name, name, "red", "", ""), name != "down", 0.0, 0, 0)
        for name in ("a", "b", "down")
    }
)
PLACED = PlacedStripe(
    Placement("profile", ("a", "a", "b")),
    b"digest",
    claimed=False,
    moved_at=500.0,
    moved_in_future=False,
)
PLACED_ON_DEAD_NODE = replace(PLACED, placement=Placement("profile", ("a", "a", "down")))
MOVED_IN_FUTURE = replace(PLACED, moved_at=9000.0, moved_in_future=True)

NEEDED, WAITING, DELETE = ShardVerdict("needed"), ShardVerdict("waiting"), ShardVerdict("delete")


def shard(*positions, quarantined=False):
    return ShardEntry(StripeName(VERSION, 0, 0), positions, "write", 100, quarantined)


def delete_if_witnessed(keep=(), **copies):
    witnesses = tuple(Witness(NODES.nodes[node].address, held) for node, held in copies.items())
    return ShardVerdict("delete", keep, witnesses, b"digest")


SHARDS_OF_NODE_A = {
    "unknown to the catalog": (shard(0), "unrecorded", SWEEP, ShardVerdict("unknown")),
    "being uploaded": (shard(0), "uploading", SWEEP, NEEDED),
    "deleted before the grace time": (shard(0), DELETED_LONG_AGO, SWEEP, DELETE),
    "deleted within the grace time": (shard(0), DELETED_JUST_NOW, SWEEP, WAITING),
    "deleted, sweep held back": (shard(0), DELETED_LONG_AGO, HELD_BACK, WAITING),
    "aborted, so without readers": (shard(0), ABORTED_JUST_NOW, SWEEP, DELETE),
    "aborted after the sweep began": (shard(0), Ended(ended_at=1001.0), SWEEP, WAITING),
    "aborted, sweep held back": (shard(0), ABORTED_JUST_NOW, HELD_BACK, WAITING),
    "unused part": (shard(0), "unused part", SWEEP, replace(DELETE, forget_part=True)),
    "unused part, dry run": (shard(0), "unused part", DRY_RUN, DELETE),
    "unused part, sweep held back": (shard(0), "unused part", HELD_BACK, WAITING),
    "in its place": (shard(0, 1), PLACED, SWEEP, NEEDED),
    "in its place but unreadable": (shard(), PLACED, SWEEP, NEEDED),
    "surplus": (shard(0, 1, 2), PLACED, SWEEP, delete_if_witnessed(keep=(0, 1), b=(2,))),
    "surplus, claimed": (shard(2), replace(PLACED, claimed=True), SWEEP, WAITING),
    "surplus, just moved": (shard(2), replace(PLACED, moved_at=901.0), SWEEP, WAITING),
    "surplus, witness down": (shard(2), PLACED_ON_DEAD_NODE, SWEEP, WAITING),
    "surplus, never moved, held back": (
        shard(2),
        replace(PLACED, moved_at=0.0),
        HELD_BACK,
        WAITING,
    ),
    "moved in the future": (shard(2), MOVED_IN_FUTURE, SWEEP, replace(WAITING, restart_grace=True)),
    "moved in the future, dry run": (shard(2), MOVED_IN_FUTURE, DRY_RUN, WAITING),
    "quarantined": (shard(0, quarantined=True), PLACED, SWEEP, delete_if_witnessed(a=(0,))),
    "quarantined and unreadable": (
        shard(quarantined=True),
        PLACED,
        SWEEP,
        delete_if_witnessed(a=(0, 1), b=(2,)),
    ),
}


@pytest.mark.parametrize("case", SHARDS_OF_NODE_A)
def test_the_verdict_on_a_shard(case):
    entry, facts, sweep, expected = SHARDS_OF_NODE_A[case]
    assert verdicts.judge_shard(entry, "a", facts, sweep, NODES) == expected


SEAL, TOMBSTONE = SealName(VERSION), SealName(VERSION, deleted=True)
KEPT_BY_A, KEPT_BY_B = LiveVersion(frozenset("a")), LiveVersion(frozenset("b"))


@pytest.mark.parametrize(
    ("name", "facts", "sweep", "all_swept", "expected", "awaits_all_nodes"),
    [
        (SEAL, None, SWEEP, True, "keep", False),
        (SEAL, ABORTED_JUST_NOW, SWEEP, False, "keep", False),
        (SEAL, KEPT_BY_A, SWEEP, False, "keep", False),
        (SEAL, KEPT_BY_B, SWEEP, False, "drop once resealed", False),
        (SEAL, KEPT_BY_B, DRY_RUN, False, "keep", False),
        (SEAL, KEPT_BY_B, HELD_BACK, False, "keep", False),
        (SEAL, LiveVersion(keepers=None), SWEEP, False, "keep", False),
        (TOMBSTONE, KEPT_BY_B, SWEEP, True, "keep", False),
        (SEAL, DELETED_JUST_NOW, SWEEP, False, "bury", False),
        (SEAL, DELETED_LONG_AGO, SWEEP, False, "bury", True),
        (TOMBSTONE, DELETED_LONG_AGO, SWEEP, False, "keep", True),
        (TOMBSTONE, DELETED_LONG_AGO, SWEEP, True, "drop", False),
        (TOMBSTONE, DELETED_JUST_NOW, SWEEP, True, "keep", False),
        (TOMBSTONE, DELETED_LONG_AGO, HELD_BACK, True, "keep", False),
    ],
)
def test_the_verdict_on_a_seal_of_node_a(name, facts, sweep, all_swept, expected, awaits_all_nodes):
    assert verdicts.judge_seal(name, "a", facts, sweep, all_swept=all_swept) == expected
    assert verdicts.awaits_all_nodes(facts, sweep, all_swept=all_swept) == awaits_all_nodes
