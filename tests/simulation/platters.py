"""What the simulated disks really hold, and what could be decoded from that.

Nothing here asks the coordinator or uses the product's decoder. It shares only the code that
parses a shard file and checks a chunk's checksum.
"""

from dataclasses import dataclass
from functools import lru_cache

from decastore_protocol.errors import CorruptData
from decastore_protocol.formats.shard import chunk_is_intact, decode_head, head_size


@dataclass(frozen=True)
class Stripe:
    code: tuple[int, int, int, int] | None
    """n1, k1, n2, k2; or None for plain copies."""
    length: int
    data_bytes: int
    held: dict
    """The positions of the intact chunks on each node."""

    def positions_on(self, nodes):
        return frozenset().union(*(self.held.get(node, ()) for node in nodes))


@dataclass(frozen=True)
class Chunks:
    """All that the disks hold of one version of an object."""

    version: str
    size_bytes: int
    stripes: tuple[Stripe, ...]

    @classmethod
    def find(cls, version, size_bytes, nodes):
        stripes = {}
        for node in nodes:
            for data in _files_of(version, node.platter, "shards"):
                if parsed := _parse(data):
                    header, intact = parsed
                    new = Stripe(header.profile.code, header.profile.length, header.data_bytes, {})
                    stripes.setdefault(header.name, new).held[node] = intact
        return cls(version, size_bytes, tuple(stripes.values()))

    def count(self):
        """Of different chunks, on whichever disk."""
        return sum(len(stripe.positions_on(stripe.held)) for stripe in self.stripes)

    def decode_from(self, nodes):
        return self._has_every_stripe() and all(
            decodes(stripe.code, stripe.positions_on(nodes)) for stripe in self.stripes
        )

    def are_all_on(self, nodes):
        return self._has_every_stripe() and all(
            len(stripe.positions_on(nodes)) == stripe.length for stripe in self.stripes
        )

    def _has_every_stripe(self):
        """An empty object is stored as one byte."""
        return sum(stripe.data_bytes for stripe in self.stripes) == max(1, self.size_bytes)


def seal_holders(version, nodes):
    """The nodes that have a seal or a tombstone of the version."""
    return [node for node in nodes if _files_of(version, node.platter, "seals")]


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


def _files_of(version, platter, area):
    folder = platter.top
    for name in (area, version[:2]):
        if (folder := folder.entries.get(name)) is None:
            return []
    return [file.data for name, file in folder.entries.items() if name.startswith(version)]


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
