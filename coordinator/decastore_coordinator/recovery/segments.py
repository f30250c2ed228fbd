"""From the shards that were found to the segments that they make. No I/O."""

from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from decastore_coding.decoding.elimination import unsolvable
from decastore_protocol.api.node import ShardEntry
from decastore_protocol.formats.profiles import code_of
from decastore_protocol.formats.records import (
    CHECKSUM_BYTES,
    Manifest,
    Placement,
    Profile,
    Segment,
    SegmentName,
    StripeEntry,
)
from decastore_protocol.formats.shard import StripeName

UNKNOWN_DIGEST = bytes(CHECKSUM_BYTES)
"""Stands in the catalog for a stripe of which no shard has been found yet."""

_Holders = Mapping[int, set[str]]
"""For one stripe, the nodes that have each position."""


@dataclass(frozen=True)
class Sighting:
    """All that was seen of one segment."""

    name: SegmentName
    size_bytes: int
    profile: Profile
    digests: Sequence[bytes]
    holders: Sequence[_Holders]

    def unseen(self, nodes: Sequence[str]) -> list[frozenset[int]]:
        """For each stripe, the positions that were not seen where `nodes` would have them."""
        return [
            frozenset(p for p, node in enumerate(nodes) if node not in stripe.get(p, ()))
            for stripe in self.holders
        ]

    @property
    def decodes(self) -> bool:
        """Whether enough of every stripe was seen."""
        everywhere = frozenset(range(self.profile.length))
        code = code_of(self.profile)
        return not any(unsolvable(code, everywhere.difference(stripe)) for stripe in self.holders)

    def placement(self, known: Placement | None = None) -> Placement:
        """Puts each position on the node that has it for the most stripes.

        A position that no node has stays where it is `known` to be. Failing that it goes to a node
        that does not exist, from which a repair moves it.
        """

        def holder(position: int) -> str:
            fallback = (
                known.nodes[position] if known else f"lost-{self.profile.cluster_of(position)}"
            )
            votes = Counter(node for stripe in self.holders for node in stripe.get(position, ()))
            return max(sorted(votes), key=lambda n: (votes[n], n == fallback), default=fallback)

        return Placement(self.profile.id, tuple(map(holder, range(self.profile.length))))

    def as_segment(self, placement: Placement) -> Segment:
        """The segment on `placement`, with all that was not seen there marked as missing."""
        stripes = tuple(StripeEntry(digest or UNKNOWN_DIGEST) for digest in self.digests)
        segment = Segment(self.name, self.size_bytes, placement.id, stripes)
        return segment.with_missing(self.unseen(placement.nodes))

    def revised(
        self, old: Segment, known: Placement, witnesses: Container[str]
    ) -> tuple[Segment, Placement]:
        """A segment of the catalog, corrected by what was seen.

        A chunk that stays on a node which was not asked keeps its state. So does a chunk that was
        seen but is marked as missing, since it may have been found corrupt, unless so many are
        marked that the stripe could not be decoded.
        """
        placement = self.placement(known)
        kept = {p for p, node in enumerate(placement.nodes) if node == known.nodes[p]}
        unasked = {p for p in kept if placement.nodes[p] not in witnesses}
        stripes = []
        for entry, digest, unseen in zip(
            old.stripes, self.digests, self.unseen(placement.nodes), strict=True
        ):
            hopeless = unsolvable(code_of(self.profile), frozenset(entry.missing))
            still_missing = (unasked if hopeless else kept).intersection(entry.missing)
            missing = tuple(sorted((unseen - unasked) | still_missing))
            digest = digest if digest and entry.digest == UNKNOWN_DIGEST else entry.digest
            stripes.append(StripeEntry(digest, missing))
        return replace(old, placement=placement.id, stripes=tuple(stripes)), placement


def sightings(
    manifest: Manifest, profiles: Mapping[str, Profile], shards: Iterable[tuple[str, ShardEntry]]
) -> Iterator[Sighting]:
    """One for each segment that the manifest calls for."""
    found: dict[StripeName, list[tuple[str, ShardEntry]]] = defaultdict(list)
    for node, entry in shards:
        if entry.positions:
            found[entry.name].append((node, entry))
    for blob, part in dict.fromkeys((extent.blob, extent.part) for extent in manifest.content):
        profile = profiles[part.profile]
        for index, offset in enumerate(range(0, part.coded_bytes, profile.segment_data_bytes)):
            name = SegmentName(blob, part.number, index)
            size_bytes = min(profile.segment_data_bytes, part.coded_bytes - offset)
            count = -(-size_bytes // profile.stripe_data_bytes)
            stripes = [_agreed(found[StripeName.within(name, n)]) for n in range(count)]
            yield Sighting(name, size_bytes, profile, *zip(*stripes, strict=True))


def _agreed(shards: list[tuple[str, ShardEntry]]) -> tuple[bytes, _Holders]:
    """The digest that most shards of a stripe have, and who has what under it."""
    [(digest, _)] = Counter(entry.digest for _, entry in shards).most_common(1) or [(b"", 0)]
    holders: dict[int, set[str]] = defaultdict(set)
    for node, entry in shards:
        for position in entry.positions if entry.digest == digest else ():
            holders[position].add(node)
    return digest, holders
