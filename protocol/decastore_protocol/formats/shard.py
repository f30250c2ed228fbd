"""The shard format, which is the same on the wire and on disk.

A shard is a ShardHeader in an envelope, then a chunk for each of its positions, in that order.
"""

import re
from collections.abc import Iterable
from typing import Annotated

import xxhash
from msgspec import Meta

from decastore_protocol.formats.encoding import Bytes, Record
from decastore_protocol.formats.envelope import Envelope
from decastore_protocol.formats.records import (
    CHECKSUM_BYTES,
    Id,
    Index,
    Label,
    Positions,
    Profile,
    SegmentName,
)
from decastore_protocol.limits import (
    MAX_KEY_BYTES,
    MAX_SHARD_HEADER_BYTES,
    MAX_STRIPE_BYTES,
    SEGMENT_STRIPES,
)

SHARD_FORMAT = 1

_ENVELOPE = Envelope("shard", b"DECASHRD", SHARD_FORMAT, MAX_SHARD_HEADER_BYTES)
_NAME = re.compile(r"([0-9a-f]{32})-([0-9a-f]{8})-([0-9a-f]{8})")


class StripeName(Record, frozen=True):
    """Names a stripe in the store, and its shard on any one node."""

    version: Id
    part: Index
    stripe: Index

    def __str__(self) -> str:
        return f"{self.version}-{self.part:08x}-{self.stripe:08x}"

    @classmethod
    def within(cls, segment: SegmentName, index: int) -> "StripeName":
        return cls(segment.version, segment.part, segment.index * SEGMENT_STRIPES + index)

    @property
    def segment(self) -> SegmentName:
        return SegmentName(self.version, self.part, self.stripe // SEGMENT_STRIPES)

    @classmethod
    def parse(cls, text: str) -> "StripeName | None":
        match = _NAME.fullmatch(text)
        return cls(match[1], int(match[2], 16), int(match[3], 16)) if match else None


class StripeHeader(Record, frozen=True):
    """The description of a stripe, which each of its shards carries so that it can be
    read alone.
    """

    store: Id
    bucket: Label
    key: Annotated[str, Meta(max_length=MAX_KEY_BYTES)]
    name: StripeName
    profile: Profile
    data_bytes: int
    checksums: bytes
    """The checksum of every chunk of the stripe, by position, whichever node holds it."""

    def __post_init__(self) -> None:
        if not 0 < self.data_bytes <= self.profile.stripe_data_bytes:
            raise ValueError("the data does not fit the profile")
        if self.chunk_bytes * self.profile.length > MAX_STRIPE_BYTES:
            raise ValueError("the stripe is too large")
        if len(self.checksums) != CHECKSUM_BYTES * self.profile.length:
            raise ValueError("the checksum table does not fit the profile")

    @property
    def chunk_bytes(self) -> int:
        return self.profile.chunk_bytes_for(self.data_bytes)


class ShardHeader(Record, frozen=True):
    stripe: StripeHeader
    positions: Positions
    write_id: Annotated[str, Meta(max_length=32)] = ""
    """A random id that the node picks at each write.

    A delete must quote it, so that it cannot remove chunks that were written after the shard was
    listed.
    """

    def __post_init__(self) -> None:
        if not self.positions or list(self.positions) != sorted(set(self.positions)):
            raise ValueError("the positions are not ascending")
        if self.positions[-1] >= self.stripe.profile.length:
            raise ValueError("a position lies outside the stripe")

    @property
    def chunks_bytes(self) -> int:
        return len(self.positions) * self.stripe.chunk_bytes


def encode_head(header: ShardHeader) -> bytes:
    """Everything that goes before the chunks."""
    return _ENVELOPE.wrap(header)


def head_size(prefix: Bytes) -> int:
    """The offset of the first chunk, from a shard's first PREFIX_BYTES or more."""
    return _ENVELOPE.size(prefix)


def decode_head(data: Bytes) -> ShardHeader:
    """Parse the head at the start of `data`. Raises CorruptData or UnknownFormat."""
    return _ENVELOPE.unwrap(data, ShardHeader)


def chunk_checksum(name: StripeName, position: int, pieces: Iterable[Bytes]) -> bytes:
    """Hashes a chunk's bytes with its stripe and position, so that a misplaced chunk fails too."""
    state = xxhash.xxh3_128(seed=xxhash.xxh3_64_intdigest(f"{name}-{position}".encode()))
    for piece in pieces:
        state.update(piece)
    return state.digest()


def chunk_is_intact(name: StripeName, table: bytes, position: int, pieces: Iterable[Bytes]) -> bool:
    """Whether a chunk matches its entry in the stripe's checksum table."""
    start = position * CHECKSUM_BYTES
    return chunk_checksum(name, position, pieces) == table[start : start + CHECKSUM_BYTES]


def table_digest(table: bytes) -> bytes:
    """The hash of a checksum table, which the catalog keeps instead of the table."""
    return xxhash.xxh3_128_digest(table)
