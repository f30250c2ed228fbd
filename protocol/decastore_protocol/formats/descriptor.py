"""The descriptor of a store of format 2: the shape that its data has, or is being given.

The catalog holds it, and every node keeps the latest that it has seen in its registry. So it
outlives the catalog, and an old backup cannot set a store back to an earlier shape.
"""

from typing import Annotated, Literal

from msgspec import Meta
from msgspec.structs import replace

from decastore_protocol.formats.encoding import Record, encode
from decastore_protocol.formats.encryption import Keyring, merged_keyrings
from decastore_protocol.formats.records import Charter, Id, Profile, Size

MAX_FORMER_SHAPES = 8


class Shape(Record, frozen=True):
    """How a store codes and places its objects."""

    coded: Profile
    """The profile of ordinary objects."""
    small: Profile
    """The profile of small objects, which get one copy in each cluster."""
    spread: bool
    """Whether a super-symbol may be split among the nodes of its cluster."""
    survive: Literal["cluster", "cluster+node", "2-clusters"] = "cluster"
    slots: bytes = b""
    """If it must survive more than a cluster: the number of each position's node in its cluster."""
    outage: Profile | None = None
    """The code and coloring for puts while clusters are down, ready so that no put has to search.

    It names the first few clusters. A put substitutes those that are up.
    """

    def __post_init__(self) -> None:
        if self.coded.code is None or self.small.code or self.small.clusters != self.clusters:
            raise ValueError("the profiles do not make a shape")
        if len(self.slots) != (0 if self.survive == "cluster" else self.coded.length):
            raise ValueError("the slots do not fit the profile")

    @property
    def clusters(self) -> tuple[str, ...]:
        return self.coded.clusters

    @property
    def clusters_survived(self) -> int:
        return 2 if self.survive == "2-clusters" else 1


class Descriptor(Record, frozen=True):
    store: Id
    epoch: Size
    """Grows with each change. It is 1 until the first reshape, and 0 stands for format 1."""
    shape: Shape
    former: Annotated[tuple[Shape, ...], Meta(max_length=MAX_FORMER_SHAPES)] = ()
    """While a reshape is under way, the shapes that some objects may still have."""
    rate: Annotated[int, Meta(gt=0)] | None = None
    """The bytes a second that this reshape may read and write, all its workers together."""
    spares_v1_objects: bool = False
    """What is put through `/v1` is not packed. A new store has this until `upgrade` is run."""
    keyring: Keyring | None = None
    """Present once anything has been encrypted. It changes by itself, without a new epoch."""

    @classmethod
    def implied_by(cls, charter: Charter) -> "Descriptor":
        """Describes a store of format 1, which has no descriptor of its own."""
        return cls(charter.id, 0, Shape(charter.coded, charter.small, charter.spread))

    @property
    def format(self) -> int:
        return 2 if self.epoch else 1

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return (self.shape, *self.former)

    @property
    def clusters(self) -> tuple[str, ...]:
        """The clusters in service: those of the shape, then those that a reshape is leaving."""
        return tuple(dict.fromkeys(name for shape in self.shapes for name in shape.clusters))


def later(first: Descriptor | None, second: Descriptor | None) -> Descriptor | None:
    """The one with the higher epoch. The encoded bytes break a tie, so all copies agree.

    It gets the keys of both keyrings.
    """
    if first is None or second is None:
        return first or second
    shapes = (replace(each, keyring=None) for each in (first, second))
    latest = max(shapes, key=lambda each: (each.epoch, encode(each)))
    return replace(latest, keyring=merged_keyrings(first.keyring, second.keyring))
