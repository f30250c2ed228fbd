"""A stored stripe as a reader sees it, and the error messages for one that cannot be used."""

from collections.abc import Iterable
from dataclasses import dataclass

from decastore_protocol.api.coordinator import Layout, Location
from decastore_protocol.formats.records import Profile, StripeEntry
from decastore_protocol.formats.shard import StripeName
from decastore_protocol.phrases import named_are, quoted


@dataclass(frozen=True)
class StoredStripe:
    location: Location
    index: int
    """The stripe's index within its segment."""

    @property
    def layout(self) -> Layout:
        return self.location.layout

    @property
    def profile(self) -> Profile:
        return self.location.layout.profile

    @property
    def name(self) -> StripeName:
        return StripeName.within(self.location.segment.name, self.index)

    @property
    def entry(self) -> StripeEntry:
        return self.location.segment.stripes[self.index]

    @property
    def data_bytes(self) -> int:
        full_bytes = self.profile.stripe_data_bytes
        return min(full_bytes, self.location.segment.size_bytes - self.index * full_bytes)

    @property
    def chunk_bytes(self) -> int:
        return self.profile.chunk_bytes_for(self.data_bytes)

    @property
    def known_lost(self) -> frozenset[int]:
        """The positions that the coordinator reports as missing, or on a node that is down."""
        return positions_on(self.layout, down_nodes(self.layout)).union(self.entry.missing)


def far_copies(profile: Profile, cluster: str | None, lost: frozenset[int]) -> frozenset[int]:
    """The copies that a reader in `cluster` should pass over, since it has a good one at home."""
    everywhere = frozenset(range(profile.length) if profile.code is None else ())
    near = {position for position in everywhere - lost if profile.cluster_of(position) == cluster}
    return everywhere - near if near else frozenset()


def down_nodes(layout: Layout) -> set[str]:
    return set(layout.placement.nodes).difference(node.id for node in layout.nodes if node.up)


def positions_on(layout: Layout, node_ids: Iterable[str]) -> frozenset[int]:
    chosen = set(node_ids)
    if not chosen:
        return frozenset()
    return frozenset(p for p, node in enumerate(layout.placement.nodes) if node in chosen)


def who_is(layout: Layout, node_ids: Iterable[str], state: str) -> str:
    """Returns a sentence such as `Clusters red and blue are down.`

    Single nodes are named only where the ids do not cover their whole cluster.
    """
    chosen = set(node_ids)
    spared = {node.cluster for node in layout.nodes if node.id not in chosen}
    clusters = [name for name in layout.profile.clusters if name not in spared]
    nodes = sorted(
        node.name for node in layout.nodes if node.id in chosen and node.cluster in spared
    )
    return " ".join(
        f"{named_are(noun, names)} {state}."
        for noun, names in (("Cluster", clusters), ("Node", nodes))
        if names
    )


def undecodable(key: str, stripe: StoredStripe, lost: frozenset[int], down: set[str]) -> str:
    """Returns the error message for a stripe that has lost too many chunks."""
    damaged = len(lost - positions_on(stripe.layout, down))
    causes = [
        who_is(stripe.layout, down, "down"),
        f"{damaged} chunks are missing or damaged on nodes that are up." if damaged else "",
        "That is more than this store survives. Nothing was deleted.",
    ]
    remedy = "Bring nodes back" if down else "Put back any disk or file that was taken away"
    return (
        f"Cannot decode {quoted(key)}: stripe {stripe.name.stripe} has lost {len(lost)} of "
        f"{stripe.profile.length} chunks.\n{' '.join(filter(None, causes))}\n"
        f"{remedy}, then run: decastore repair"
    )
