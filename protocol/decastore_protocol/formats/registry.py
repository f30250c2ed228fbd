"""The registry: what a store must remember even if it loses its catalog, apart from its objects.

Every node keeps a copy. It lists the store's members, so that a recovery knows which nodes it has
yet to read, and the credentials that were revoked, so that an old backup cannot bring them back.
In format 2 it also has the descriptor, and the store's time once a lock or a rule needs it.

Copies are merged, never overwritten. `merged` gives the same result in any order and however often
it is repeated, so coordinators and nodes can exchange copies at any time and end up agreeing.
"""

from collections.abc import Mapping
from typing import Annotated, Literal

from msgspec import Meta

from decastore_protocol.formats.descriptor import Descriptor, later
from decastore_protocol.formats.encoding import Record, encode
from decastore_protocol.formats.records import Id, Label, ShortId, Size
from decastore_protocol.grants import Operation
from decastore_protocol.net.transport import Call, Nothing

MAX_REVOCATIONS = 10_000
"""Beyond this many, the oldest are dropped, so that a registry always fits in one request."""

Url = Annotated[str, Meta(max_length=300)]


class MemberEntry(Record, frozen=True):
    """A node as the catalog last described it."""

    revision: Size
    """Grows with each change to this member. Of two entries, the higher revision is kept."""
    name: Label
    cluster: Label
    url: Url
    external_url: Url
    role: Literal["active", "draining", "drained"]
    replaced: bool
    rebuilt: bool = False
    """It was replaced, and repair has since stored all its chunks on other nodes."""


class ClockReading(Record, frozen=True, order=True):
    """A time that the store's clock has reached. Of two readings, the greater is kept."""

    epoch: Size
    """Grows each time that an operator sets the clock, which can also set it back."""
    time: float


class Registry(Record, frozen=True):
    store: Id
    members: dict[ShortId, MemberEntry] = {}
    """By node id."""
    revoked: dict[Id, Size] = {}
    """The fingerprint of each revoked token and access key, with a number that orders
    them by age.
    """
    checkpoint: Size = 0
    """Grows as objects change. A catalog that is behind a node's checkpoint is an old copy."""
    descriptor: Descriptor | None = None
    clock: ClockReading | None = None

    def merged(self, other: "Registry") -> "Registry":
        """Returns a copy with everything that either this copy or `other` knows."""
        members = dict(self.members)
        for node_id, entry in other.members.items():
            if node_id not in members or outranks(entry, members[node_id]):
                members[node_id] = entry
        revoked = merged_revocations(self.revoked, other.revoked)
        checkpoint = max(self.checkpoint, other.checkpoint)
        descriptor = later(self.descriptor, other.descriptor)
        clock = max(filter(None, (self.clock, other.clock)), default=None)
        members = dict(sorted(members.items()))
        return Registry(self.store, members, revoked, checkpoint, descriptor, clock)


def merged_revocations(first: Mapping[str, int], second: Mapping[str, int]) -> dict[str, int]:
    places = {name: max(first.get(name, 0), second.get(name, 0)) for name in {*first, *second}}
    return dict(sorted(places.items(), key=lambda item: (item[1], item[0]))[-MAX_REVOCATIONS:])


def outranks(entry: MemberEntry, other: MemberEntry) -> bool:
    """Whether `entry` should replace `other` when two copies are merged."""
    return entry != other and _precedence(entry) > _precedence(other)


def _precedence(entry: MemberEntry) -> tuple[int, bool, bytes]:
    """The sort key of an entry.

    At equal revisions a member in service wins, because waiting for a node that is gone is safer
    than ignoring one that has data. The encoded bytes break ties.
    """
    return entry.revision, entry.role != "drained" and not entry.replaced, encode(entry)


MERGE_REGISTRY = Call("/v2/registry/merge", Registry, Registry, Operation.SEAL)
"""Merges a registry into the node's own copy, stores the result durably, and returns it."""

READ_REGISTRY = Call("/v2/registry/read", Nothing, Registry, Operation.LIST)
"""Returns the node's copy of the registry.

It writes nothing, so a full disk does not prevent it.
"""
