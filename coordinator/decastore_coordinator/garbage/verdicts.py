"""Decides which shards and seals gc may delete. These are pure functions of gathered facts.

The rule throughout is that a file is deleted only on positive evidence. A version that the catalog
has never heard of is kept, since the catalog may be an old copy or may have lost records.

**Shards.** There are four reasons to delete chunks, and each is safe for a reason of its own.

- The version has ended: it was deleted, overwritten or never committed. An ended version never
  becomes current again, so only readers in flight can want it. They get the sweep's grace time.
- The blob has been released: its version has ended, or has moved to another blob and has told all
  its keepers so. No manifest points at it, and readers in flight get the same grace time.
- The version is committed, but its manifest does not name the shard's part. That is a part of a
  multipart upload that was uploaded twice or left out. A manifest never gains a part, and readers
  find parts only through it, so no grace time is needed.
- The chunks are surplus: the segment's placement puts them on other nodes, as after a repair or a
  rebalance, or the file is a damaged one in quarantine. The catalog's word is not enough here. The
  verdict names those other nodes as witnesses, and the client deletes only after each has read its
  copy back intact. gc also waits while a repairer has claimed the segment, since the shard may be
  a new copy that the placement is about to name, and for the grace time after a move, since
  readers may still be using the old placement.

**Seals.** A seal is a version's commit record on a node, from which a lost catalog is rebuilt. If
the seals of an ended version were simply deleted, one that survived on an unreachable node would
bring the object back in a rebuild. So they are first *buried*: each is turned into a tombstone,
and one tombstone outranks any number of seals. Tombstones are dropped only by a sweep that has
reached every node, since only then is no seal left for them to outrank.

The seal of a live version is spare on a node that is no longer one of its keepers. It is dropped
once every keeper has confirmed that it has the seal.

**The sweep that frees nothing.** At times the catalog or the clock cannot be trusted. The sweep is
then replaced by one that began at time zero, for which no garbage is old enough. The two verdicts
that have no grace time, on unused parts and on spare seals, test for that sweep explicitly.
"""

from dataclasses import dataclass
from typing import Literal

from decastore_coordinator.catalog.schema import Ended, Released
from decastore_coordinator.nodes.node_map import NodeMap
from decastore_protocol.api.maintenance import Sweep, Witness
from decastore_protocol.api.node import SealName, ShardEntry
from decastore_protocol.formats.records import Placement


def sweep_that_frees_nothing(*, dry_run: bool) -> Sweep:
    return Sweep(began_at=0.0, grace_s=1.0, dry_run=dry_run)


def frees_nothing(sweep: Sweep) -> bool:
    return sweep.began_at == 0.0


def is_due(ended: Ended | Released, sweep: Sweep) -> bool:
    """Whether an ended version or a released blob is old enough to be freed.

    What was committed waits out the grace time. An upload that was never committed has no readers.
    """
    never_read = isinstance(ended, Ended) and ended.committed_at is None
    return ended.ended_at <= (sweep.began_at if never_read else sweep.horizon)


@dataclass(frozen=True)
class PlacedStripe:
    """Where the catalog places a stripe of a committed version."""

    placement: Placement
    digest: bytes
    claimed: bool
    """Whether a repairer has a claim on the stripe's segment."""
    moved_at: float
    """When the segment last changed its placement."""
    moved_in_future: bool
    """Whether `moved_at` was taken from a clock that was ahead."""


ShardFacts = Literal["unrecorded", "uploading", "unused part"] | Ended | Released | PlacedStripe
"""What the catalog says of a shard's stripe. "unrecorded" means that it says nothing."""


@dataclass(frozen=True)
class ShardVerdict:
    outcome: Literal["needed", "waiting", "unknown", "delete"]
    """Only "delete" frees anything. "waiting" is garbage that a later sweep may be able to free."""
    keep: tuple[int, ...] = ()
    """The positions that belong on this node, and so stay in the shard."""
    witnesses: tuple[Witness, ...] = ()
    """The nodes that must read their copies back, under `digest`, before anything is deleted."""
    digest: bytes = b""
    forget_part: bool = False
    """The catalog is to drop the segments of the shard's part."""
    restart_grace: bool = False
    """The catalog is to set the segment's `moved_at` to now, since it lies in the future."""


def judge_shard(
    entry: ShardEntry, node_id: str, facts: ShardFacts, sweep: Sweep, node_map: NodeMap
) -> ShardVerdict:
    """Decides what becomes of a shard that the node `node_id` has listed."""
    if isinstance(facts, PlacedStripe):
        return _judge_placed(entry, node_id, facts, sweep, node_map)
    if isinstance(facts, Ended | Released):
        return ShardVerdict("delete" if is_due(facts, sweep) else "waiting")
    if facts == "unused part":
        if frees_nothing(sweep):
            return ShardVerdict("waiting")
        return ShardVerdict("delete", forget_part=not sweep.dry_run)
    return ShardVerdict("needed" if facts == "uploading" else "unknown")


def _judge_placed(
    entry: ShardEntry, node_id: str, stripe: PlacedStripe, sweep: Sweep, node_map: NodeMap
) -> ShardVerdict:
    shares = stripe.placement.shares()
    # Nothing in a quarantined file is kept, and the node's own good copy can be a witness.
    own = () if entry.quarantined else shares.pop(node_id, ())
    surplus = set(entry.positions).difference(own)
    if own and not surplus:
        return ShardVerdict("needed")
    # A file whose positions cannot be read might hold any, so all the others must be witnessed.
    copies = {
        node: positions
        for node, share in shares.items()
        if (positions := tuple(p for p in share if p in surplus or not entry.positions))
    }
    restart_grace = stripe.moved_in_future and not sweep.dry_run
    if stripe.claimed or stripe.moved_at > sweep.horizon or not all(map(node_map.is_up, copies)):
        return ShardVerdict("waiting", restart_grace=restart_grace)
    witnesses = tuple(Witness(node_map.nodes[n].address, p) for n, p in copies.items())
    return ShardVerdict("delete", own, witnesses, stripe.digest, restart_grace=restart_grace)


@dataclass(frozen=True)
class LiveVersion:
    keepers: frozenset[str] | None
    """The ids of the nodes that should hold its seal, or None if those are not known."""


SealFacts = LiveVersion | Ended | None
"""What the catalog says of a seal's version. None means that it is neither live nor ended."""

SealVerdict = Literal["keep", "bury", "drop", "drop once resealed"]


def may_be_spare(name: SealName, sweep: Sweep) -> bool:
    """Whether this sweep could drop the file if its version is live and has other keepers."""
    return not (name.deleted or sweep.dry_run or frees_nothing(sweep))


def judge_seal(
    name: SealName, node_id: str, facts: SealFacts, sweep: Sweep, *, all_swept: bool
) -> SealVerdict:
    """Decides what becomes of a seal or a tombstone that the node `node_id` has listed."""
    if isinstance(facts, LiveVersion):
        is_former_keeper = facts.keepers is not None and node_id not in facts.keepers
        return "drop once resealed" if is_former_keeper and may_be_spare(name, sweep) else "keep"
    if facts is None or not facts.committed_at:
        return "keep"
    if all_swept and is_due(facts, sweep):
        return "drop"
    return "keep" if name.deleted else "bury"


def awaits_all_nodes(facts: SealFacts, sweep: Sweep, *, all_swept: bool) -> bool:
    """Whether the version's tombstone could be dropped, if only every node had been swept."""
    if not isinstance(facts, Ended) or not facts.committed_at:
        return False
    return is_due(facts, sweep) and not all_swept
