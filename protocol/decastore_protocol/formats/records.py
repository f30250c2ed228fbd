"""The records that say where an object's bytes are.

A *blob* is coded bytes under a random id, and never changes. It has one or more parts. A part is
cut into stripes, and its stripes are grouped into segments, the unit of placement and repair.

A *version* is what a user sees, and its *extents* say which bytes of which blobs it consists of.
A put writes one blob, whose id is the version's, and its manifest needs no list of extents. That is
all that format 1 knows, and the reason why the id in the name of a segment or a stripe is called
`version`, though it is a blob's.

Versions can share a blob. A copy has the blob of its source, and a *pack* is a blob that holds many
small objects one after another.
"""

from typing import Annotated

import msgspec
import xxhash
from msgspec import Meta

from decastore_protocol.formats.encoding import Bytes, Record, encode
from decastore_protocol.formats.encryption import (
    HIDDEN_BUCKET,
    Encryption,
    Wrapped,
    plaintext_bytes,
)
from decastore_protocol.formats.locks import Retention
from decastore_protocol.limits import (
    MAX_CHUNK_BYTES,
    MAX_CLUSTERS,
    MAX_PARTS,
    MAX_STRIPE_CHUNKS,
    SEGMENT_STRIPES,
)

CHECKSUM_BYTES = 16
ETAG = "etag"
ACL = "acl"
TAG_PREFIX = "tag:"
NULL_VERSION = "null"

Id = Annotated[str, Meta(pattern=r"\A[0-9a-f]{32}\Z")]
ShortId = Annotated[str, Meta(pattern=r"\A[0-9a-f]{16}\Z")]
Label = Annotated[str, Meta(min_length=1, max_length=63)]
Index = Annotated[int, Meta(ge=0, lt=2**32)]
Size = Annotated[int, Meta(ge=0, lt=2**62)]
Position = Annotated[int, Meta(ge=0, lt=MAX_STRIPE_CHUNKS)]
Positions = Annotated[tuple[Position, ...], Meta(max_length=MAX_STRIPE_CHUNKS)]
Checksum = Annotated[bytes, Meta(min_length=CHECKSUM_BYTES, max_length=CHECKSUM_BYTES)]


class Profile(Record, frozen=True):
    """A code and its coloring, in full. Its id is a hash of its content, so it can never change."""

    code: tuple[int, int, int, int] | None
    """n1, k1, n2, k2; or None for one plain copy in each cluster."""
    clusters: Annotated[tuple[Label, ...], Meta(min_length=2, max_length=MAX_CLUSTERS)]
    colors: Annotated[bytes, Meta(min_length=2, max_length=MAX_STRIPE_CHUNKS)]
    """For each position, row by row, an index into `clusters`."""
    chunk_bytes: Annotated[int, Meta(ge=1, le=MAX_CHUNK_BYTES)]

    def __post_init__(self) -> None:
        if max(self.colors) >= len(self.clusters):
            raise ValueError("a color has no cluster")
        if self.code is not None:
            n1, k1, n2, k2 = self.code
            if not (0 < k1 < n1 < 256 and 0 < k2 < n2 < 256 and n1 * n2 == len(self.colors)):
                raise ValueError("the code does not match the coloring")

    @property
    def id(self) -> str:
        return xxhash.xxh3_128_hexdigest(encode(self))

    @property
    def length(self) -> int:
        return len(self.colors)

    @property
    def data_chunks(self) -> int:
        return 1 if self.code is None else self.code[1] * self.code[3]

    @property
    def stripe_data_bytes(self) -> int:
        return self.data_chunks * self.chunk_bytes

    @property
    def segment_data_bytes(self) -> int:
        return SEGMENT_STRIPES * self.stripe_data_bytes

    def cluster_of(self, position: int) -> str:
        return self.clusters[self.colors[position]]

    def shares(self) -> list[frozenset[int]]:
        """The positions of each cluster that has some."""
        colors = self.colors
        return [frozenset(p for p, c in enumerate(colors) if c == color) for color in set(colors)]

    def chunk_bytes_for(self, data_bytes: int) -> int:
        """The chunk length of a stripe that carries `data_bytes`; a last stripe's is shorter."""
        return -(-data_bytes // self.data_chunks)

    def stored_bytes(self, size_bytes: int) -> int:
        """The chunk bytes, parity and padding included, of a part of `size_bytes`."""
        return self.chunk_bytes_for(size_bytes) * self.length


class Charter(Record, frozen=True):
    """What a store was created with. Every node keeps a copy, and it never changes.

    In format 1 this is the store's shape for life. In format 2 the descriptor has the shape.
    """

    id: Id
    coded: Profile
    """The profile of ordinary objects."""
    small: Profile
    """The profile of small objects, which get one copy in each cluster."""
    spread: bool
    """Whether a super-symbol may be split among the nodes of its cluster."""

    @property
    def clusters(self) -> tuple[str, ...]:
        return self.coded.clusters


class Placement(Record, frozen=True):
    """Which node holds each position.

    Its id is a hash of its content, and many segments share it.
    """

    profile: Id
    nodes: Annotated[tuple[str, ...], Meta(max_length=MAX_STRIPE_CHUNKS)]

    @property
    def id(self) -> str:
        return xxhash.xxh3_128_hexdigest(encode(self))

    def shares(self) -> dict[str, tuple[int, ...]]:
        """The positions of each node, ascending."""
        shares: dict[str, list[int]] = {}
        for position, node in enumerate(self.nodes):
            shares.setdefault(node, []).append(position)
        return {node: tuple(positions) for node, positions in shares.items()}


class StripeEntry(Record, frozen=True):
    """What the catalog knows of one stripe."""

    digest: Checksum
    """The checksum of the stripe's table of chunk checksums, as computed when it was put."""
    missing: Positions = ()
    """Positions that were never stored, or were found damaged. Repair fills them in."""


class SegmentName(Record, frozen=True):
    version: Id
    part: Index
    index: Index


class Segment(Record, frozen=True):
    """Up to SEGMENT_STRIPES consecutive stripes of a part, on one placement."""

    name: SegmentName
    size_bytes: Size
    placement: Id
    stripes: Annotated[tuple[StripeEntry, ...], Meta(min_length=1, max_length=SEGMENT_STRIPES)]
    moved_at: float = 0.0
    """When the placement last changed. Readers in flight may still use the one before."""

    def with_missing(self, missing: list[frozenset[int]]) -> "Segment":
        stripes = tuple(
            StripeEntry(stripe.digest, tuple(sorted(positions)))
            for stripe, positions in zip(self.stripes, missing, strict=True)
        )
        return msgspec.structs.replace(self, stripes=stripes)


class Part(Record, frozen=True):
    """A run of an object's bytes that was encoded in one go, with one profile."""

    number: Index
    size_bytes: Size
    profile: Id

    @property
    def coded_bytes(self) -> int:
        """The bytes that are encoded.

        An empty part is stored as one zero byte, so that every object has shards on the nodes.
        """
        return max(1, self.size_bytes)


Parts = Annotated[tuple[Part, ...], Meta(min_length=1, max_length=MAX_PARTS)]


class Extent(Record, frozen=True):
    """A run of a version's bytes, and where it lies within one part of a blob."""

    blob: Id
    part: Part
    offset: Size
    size_bytes: Size
    checksum: Checksum | None = None
    """Only in a pack: that of these bytes, so that a reader need not fetch whole chunks."""

    def __post_init__(self) -> None:
        if self.offset + self.size_bytes > self.part.size_bytes:
            raise ValueError("the extent lies outside its part")

    @classmethod
    def whole(cls, blob: str, part: Part) -> "Extent":
        return cls(blob, part, 0, part.size_bytes)


def extent_checksum(data: Bytes) -> bytes:
    return xxhash.xxh3_128_digest(data)


class ManifestV1(Record, frozen=True):
    """The fields of a manifest that format 1 has, and that the `/v1` routes carry."""

    bucket: str
    key: str
    version: Id
    parts: Parts
    """The parts as they were put. S3 serves them by number, wherever their bytes are now."""
    committed_at: float
    sequence: Size
    """Larger for each later version of the key, so that a rebuild can order them without
    a catalog.
    """
    metadata: dict[str, str] = {}
    attributes: dict[str, str] = {}
    """What S3 keeps beside a user's metadata: content headers, a checksum, ETAG, ACL and tags."""


class Manifest(ManifestV1, frozen=True):
    """One committed version of an object. It lists parts and not stripes, so it stays small."""

    extents: Annotated[tuple[Extent, ...], Meta(max_length=MAX_PARTS)] = ()
    """Where the bytes are, unless they are still in the parts as they were put. Read `content`."""
    generation: Size = 0
    """Grows whenever the manifest changes. Of two seals of a version, the higher one holds."""
    origin: Id | None = None
    """For a copy of a version that was not rewritten, the blob that its parts were put in.

    It stays after a rewrite, and tells a rebuild that those shards were not the source's alone.
    """
    put_by_v1: bool = False
    """It came through the `/v1` routes, whose clients cannot read a packed object."""
    versioned: bool = False
    """It was made while its bucket had versioning enabled, so only a delete by its id ends it.

    Otherwise it is the key's *null* version, which the next null version replaces.
    """
    marker: bool = False
    """It is a delete marker: an empty version, which hides the key while it is the newest."""
    secret_name: bool = False
    """It is a marker for an encrypted object, so its seals must not show the name either."""
    retention: Retention | None = None
    legal_hold: bool | None = None
    """None if it has never been set either way."""
    encryption: Encryption | None = None
    """If it is set, the sizes of the parts and the extents are those of the ciphertext."""

    def is_locked(self, now: float, *, bypass: bool = False) -> bool:
        """`bypass` sets a retention in governance mode aside."""
        retention = self.retention
        return bool(self.legal_hold or (retention and retention.holds(now, bypass=bypass)))

    @property
    def version_id(self) -> str:
        """The version's name in S3."""
        return self.version if self.versioned else NULL_VERSION

    @property
    def size_bytes(self) -> int:
        """The length that a user sees."""
        return sum(self.part_sizes)

    @property
    def part_sizes(self) -> list[int]:
        """The length of each part as a user sees it."""
        sizes = [part.size_bytes for part in self.parts]
        return list(map(plaintext_bytes, sizes)) if self.encryption else sizes

    @property
    def content_bytes(self) -> int:
        """The length of `content`, which for an encrypted version is a little more."""
        return sum(part.size_bytes for part in self.parts)

    @property
    def content(self) -> tuple[Extent, ...]:
        """The extents that hold the version's bytes now, in order."""
        return self.extents or tuple(Extent.whole(self.blobs[0], part) for part in self.parts)

    @property
    def in_own_blob(self) -> bool:
        return not (self.extents or self.origin)

    @property
    def packed(self) -> bool:
        return len(self.extents) == 1 and self.extents[0].checksum is not None

    @property
    def blobs(self) -> tuple[str, ...]:
        in_extents = tuple(dict.fromkeys(extent.blob for extent in self.extents))
        return in_extents or (self.origin or self.version,)

    @property
    def profiles(self) -> tuple[str, ...]:
        """The ids of the profiles that its bytes are coded with now."""
        parts = [extent.part for extent in self.extents] or self.parts
        return tuple(dict.fromkeys(part.profile for part in parts))

    @property
    def first_segment(self) -> SegmentName:
        part = self.extents[0].part if self.extents else self.parts[0]
        return SegmentName(self.blobs[0], part.number, 0)


def entity_tag(version: str, given: str | None) -> str:
    """Returns the S3 entity tag: `given`, or else one made from the version.

    That one has a dash, so that no S3 client mistakes it for an MD5.
    """
    return given or f"{version}-1"


class Seal(Record, frozen=True):
    """A commit record. One node in each cluster keeps it, so that a lost catalog can be rebuilt."""

    store: Id
    manifest: Manifest
    profiles: tuple[Profile, ...] = ()
    """Those of the manifest's profiles that are not in the charter."""
    hidden: Wrapped | None = None
    """The manifest, encrypted. `manifest` is then a stub, which only says where the bytes are."""

    @property
    def format(self) -> int:
        """1 if the first release can read it, and 2 otherwise."""
        if (manifest := self.manifest).bucket == HIDDEN_BUCKET:
            return 2
        plain = manifest.in_own_blob and not (manifest.generation or manifest.put_by_v1)
        locked = manifest.retention or manifest.legal_hold is not None
        return 1 if plain and not (self.profiles or manifest.versioned or locked) else 2
