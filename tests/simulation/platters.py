"""What the simulated disks really hold, and what could be decoded from that.

Nothing here asks the coordinator or uses the product's decoder. It shares only the code that
parses a shard and checks a chunk's checksum.
"""

from dataclasses import dataclass
from functools import lru_cache

from decastore_protocol.errors import CorruptData
from decastore_protocol.formats.shard import chunk_is_intact, decode_head, head_size


@dataclass(frozen=True)
class Stripe:
    code: tuple[int, int, int, int] | None
    """n1, k1, n2, k2; or None for plain copies."""
    clusters: tuple[str, ...]
    length: int
    data_bytes: int
    chunk_bytes: int
    held: dict
    """The positions of the intact chunks on each node."""

    def positions_on(self, nodes):
        return frozenset().union(*(self.held.get(node, ()) for node in nodes))

    def has_shape(self, shape):
        if set(self.clusters) != set(shape.clusters):
            return False
        if self.code is None:
            return self.length == len(shape.clusters)
        return "{},{}x{},{}".format(*self.code) == shape.code


@dataclass(frozen=True)
class Chunks:
    """All that the disks hold of one blob."""

    blob: str
    size_bytes: int
    stripes: tuple[Stripe, ...]

    @classmethod
    def find(cls, blob, size_bytes, nodes):
        stripes = {}
        for node in nodes:
            for data in files_of(blob, node.platter, "shards").values():
                if parsed := _parse(data):
                    header, intact = parsed
                    code, clusters = header.profile.code, header.profile.clusters
                    sizes = header.profile.length, header.data_bytes, header.chunk_bytes
                    new = Stripe(code, clusters, *sizes, {})
                    stripes.setdefault(header.name, new).held[node] = intact
        return cls(blob, size_bytes, tuple(stripes.values()))

    def count(self):
        """Of different chunks, on whichever disk."""
        return sum(len(stripe.positions_on(stripe.held)) for stripe in self.stripes)

    def stored_bytes(self):
        """What one copy of every chunk takes."""
        return sum(stripe.length * stripe.chunk_bytes for stripe in self.stripes)

    def decode_from(self, nodes):
        return self._has_every_stripe() and all(
            decodes(stripe.code, stripe.positions_on(nodes)) for stripe in self.stripes
        )

    def are_all_on(self, nodes):
        return self._has_every_stripe() and all(
            len(stripe.positions_on(nodes)) == stripe.length for stripe in self.stripes
        )

    def have_shape(self, shape):
        return all(stripe.has_shape(shape) for stripe in self.stripes)

    def _has_every_stripe(self):
        """An empty object is stored as one byte."""
        return sum(stripe.data_bytes for stripe in self.stripes) == max(1, self.size_bytes)


def blobs_on(nodes):
    """The ids of all the blobs of which these nodes have a shard."""
    paths = (path for node in nodes for path, _ in node.platter.files())
    return {path.split("/")[2][:32] for path in paths if path.startswith("shards/")}


@lru_cache(maxsize=4096)
def decodes(code, present):
    """Fill in every row and column that has enough chunks, until nothing changes."""
    if code is None:
        return bool(present)
    n1, k1, n2, k2 = code
    rows = [({row * n2 + column for column in range(n2)}, k2) for row in range(n1)]
    columns = [({row * n2 + column for row in range(n1)}, k1) for column in range(n2)]
    known, before = set(present), -1
    while len(known) > before:
        before = len(known)
        for cells, needed in rows + columns:
            if len(cells & known) >= needed:
                known |= cells
    return len(known) == n1 * n2


def files_of(blob, platter, area):
    """The contents of the files that are named after a blob or a version, by name."""
    folder = platter.top
    for name in (area, blob[:2]):
        if (folder := folder.entries.get(name)) is None:
            return {}
    return {name: file.data for name, file in folder.entries.items() if name.startswith(blob)}


@lru_cache(maxsize=1024)
def _parse(data):
    """The stripe's header and the positions of the intact chunks; None if the head is damaged."""
    try:
        header, start = decode_head(data), head_size(data)
    except CorruptData:
        return None
    stripe, size = header.stripe, header.stripe.chunk_bytes
    return stripe, frozenset(
        position
        for position, offset in zip(header.positions, range(start, len(data), size), strict=False)
        if chunk_is_intact(stripe.name, stripe.checksums, position, [data[offset : offset + size]])
    )
