"""The calls that a node answers.

Each needs a grant, which is a short-lived permission signed by a coordinator, and the node's id in
NODE_HEADER. A seal is the commit record of one version, and a tombstone is a seal marked as
deleted.
"""

from typing import Annotated, Literal

from msgspec import Meta

from decastore_protocol.formats.encoding import Record
from decastore_protocol.formats.records import (
    Id,
    ManifestV1,
    Position,
    Positions,
    Seal,
    SegmentName,
    Size,
)
from decastore_protocol.formats.shard import StripeName
from decastore_protocol.grants import Operation
from decastore_protocol.limits import (
    MAX_CHUNK_BYTES,
    MAX_PAGE_ITEMS,
    MAX_STRIPE_CHUNKS,
    MIB,
    SEGMENT_STRIPES,
)
from decastore_protocol.net.transport import Call, Nothing, bearer

NODE_HEADER = "Decastore-Node"
"""The header with the id of the intended node. Any other node at that address refuses the call."""

MAX_SALVAGE_CHUNKS = 64
MAX_DROPPED_SEGMENTS = 64
MAX_SLICES_BYTES = 4 * MIB

StripeCount = Annotated[int, Meta(ge=1, le=SEGMENT_STRIPES)]
Ids = Annotated[tuple[Id, ...], Meta(max_length=MAX_PAGE_ITEMS)]


def node_headers(node_id: str, grant: str) -> dict[str, str]:
    return {NODE_HEADER: node_id, **bearer(grant)}


class Identity(Record, frozen=True):
    node: str
    incarnation: str
    """A random id of the process, which tells a node from one running on a copy of its folder."""
    chunks_served: int
    bytes_served: int


class Held(Record, frozen=True):
    """The positions that a shard holds after a write."""

    positions: Positions


class ReadChunks(Record, frozen=True):
    name: StripeName
    positions: Positions


class ReadSlices(Record, frozen=True):
    name: StripeName
    slices: Annotated[tuple[tuple[Position, Size, Size], ...], Meta(max_length=MAX_STRIPE_CHUNKS)]
    """Each is a position, an offset within its chunk, and a length."""


class Slices(Record, frozen=True):
    pieces: tuple[bytes, ...]
    """One for each slice. It is empty if the node cannot read that."""


class CheckShard(Record, frozen=True):
    name: StripeName
    quarantine: bool = False


class Checked(Record, frozen=True):
    """The result of reading a shard back from disk. For an absent shard every field is empty."""

    digest: bytes = b""
    intact: Positions = ()
    corrupt: Positions = ()
    unreadable: bool = False
    """There is a file, but it cannot be read, or its header is damaged or another stripe's."""

    def intact_under(self, digest: bytes) -> frozenset[int]:
        """The intact positions, or none if the shard's checksum table does not match `digest`."""
        return frozenset(self.intact if self.digest == digest else ())


class ListFiles(Record, frozen=True):
    after: Annotated[str, Meta(max_length=128)] = ""
    """The `next` of the previous page."""
    limit: Annotated[int, Meta(ge=1, le=MAX_PAGE_ITEMS)] = MAX_PAGE_ITEMS
    after_version: Annotated[str, Meta(max_length=32)] | None = None
    """If given, only the files of later version ids are listed, and none from quarantine."""


class ShardEntry(Record, frozen=True):
    name: StripeName
    positions: Positions
    """Empty for a file that cannot be read or whose header is damaged."""
    write_id: str
    """The id of the shard's last write.

    For a file in quarantine, the number of the copy instead.
    """
    size_bytes: int
    quarantined: bool = False
    digest: bytes = b""


class ShardPage(Record, frozen=True):
    shards: tuple[ShardEntry, ...]
    next: str | None


class DeleteChunks(Record, frozen=True):
    """Remove all but `keep` from a shard, unless it was written since it was listed."""

    name: StripeName
    write_id: str
    keep: Positions = ()
    quarantined: bool = False


class DropShards(Record, frozen=True):
    """Remove the shards of these segments, whose blobs are garbage."""

    segments: Annotated[
        tuple[tuple[SegmentName, StripeCount], ...], Meta(max_length=MAX_DROPPED_SEGMENTS)
    ]


class Freed(Record, frozen=True):
    size_bytes: int


class DropBlobs(Record, frozen=True):
    """Remove every shard of some blobs, also from quarantine, and measure those of others."""

    drop: Ids
    measure: Ids
    dry_run: bool


class BlobsDropped(Record, frozen=True):
    shards: int
    size_bytes: int
    measured_bytes: int
    more: bool
    """The node stopped at its limit for one call, and has more to remove."""


class PutSeal(Record, frozen=True):
    """Stores a seal or, with `deleted`, a tombstone, which no later seal replaces."""

    seal: Seal
    deleted: bool = False


class SealV1(Record, frozen=True):
    store: Id
    manifest: ManifestV1


class PutSealV1(Record, frozen=True):
    seal: SealV1
    deleted: bool = False


class SealName(Record, frozen=True):
    version: Id
    deleted: bool = False


class FoundSeal(Record, frozen=True):
    state: Literal["sealed", "deleted", "corrupt", "missing"]
    seal: Seal | None = None
    """None if missing or corrupt.

    A damaged tombstone has None here, and still counts as deleted.
    """


class PutSeals(Record, frozen=True):
    seals: Annotated[tuple[PutSeal, ...], Meta(max_length=MAX_PAGE_ITEMS)]


class Versions(Record, frozen=True):
    versions: Ids


class SealStates(Record, frozen=True):
    states: tuple[tuple[Literal["sealed", "deleted", "corrupt", "missing"], int], ...]
    """For each version, what FoundSeal would say, and the generation of its seal or 0."""


class DropOutdatedSeals(Record, frozen=True):
    generations: Annotated[dict[Id, Size], Meta(max_length=MAX_PAGE_ITEMS)]
    """The present generation of each version."""


class BlobName(Record, frozen=True):
    blob: Id


class BlobSealed(Record, frozen=True):
    sealed: bool


class FoundSealV1(Record, frozen=True):
    state: Literal["sealed", "deleted", "corrupt", "missing"]
    seal: SealV1 | None = None


class SealPage(Record, frozen=True):
    seals: tuple[SealName, ...]
    """In the order of their versions."""
    next: str | None


class ShardScan(Record, frozen=True):
    page: ShardPage
    unreadable: tuple[str, ...] = ()
    """The folders that were skipped as unreadable. Any shard that belongs in them may be there."""


class SealScan(Record, frozen=True):
    page: SealPage
    unreadable: tuple[str, ...] = ()
    """The folders that were skipped as unreadable. They may hold seals and tombstones."""


class SalvageChunks(Record, frozen=True):
    """Look for intact chunks in a damaged shard and in its quarantined copies."""

    name: StripeName
    positions: Annotated[tuple[int, ...], Meta(max_length=MAX_SALVAGE_CHUNKS)]
    chunk_bytes: Annotated[int, Meta(ge=1, le=MAX_CHUNK_BYTES)]
    digest: bytes
    """The digest of the stripe's checksum table, from the catalog."""
    checksums: bytes = b""
    """The table itself, if the caller has it.

    It lets the node search files whose header is lost.
    """


class Salvaged(Record, frozen=True):
    checksums: bytes
    """The stripe's checksum table; empty if neither the caller nor any file had it."""
    chunks: dict[int, bytes]
    """By position."""


IDENTIFY = Call("/v1/identify", Nothing, Identity, Operation.IDENTIFY)
"""Returns the node's id and how much it has served.

It also serves as a probe, since it fails if the node has lost its data folder.
"""
CHECK = Call("/v1/shards/check", CheckShard, Checked, Operation.CHECK)
"""Reads a shard back from the disk and reports which chunks match their checksums.

With `quarantine`, a damaged file is set aside and only its intact chunks stay in service.
"""
LIST = Call("/v1/shards/list", ListFiles, ShardPage, Operation.LIST)
"""Lists a page of the node's shards, including those in quarantine.

Fails with Unreachable if a folder cannot be read.
"""
DELETE = Call("/v1/shards/delete", DeleteChunks, Freed, Operation.DELETE)
"""Removes all chunks but `keep` from a shard, and returns the bytes freed.

Fails with Conflict if the shard was written after the listing that gave `write_id`.
"""

PUT_SEAL_V1 = Call("/v1/seals/put", PutSealV1, Nothing, Operation.SEAL)
"""Does what PUT_SEAL does, for a seal of format 1."""
READ_SEAL_V1 = Call("/v1/seals/read", SealName, FoundSealV1, Operation.CHECK)
"""Does what READ_SEAL does, and fails with UnknownFormat for a seal of format 2."""
PUT_SEAL = Call("/v2/seals/put", PutSeal, Nothing, Operation.SEAL, PUT_SEAL_V1)
"""Stores a version's seal or tombstone durably.

A seal replaces only one of a lower generation, and never a tombstone.
"""
READ_SEAL = Call("/v2/seals/read", SealName, FoundSeal, Operation.CHECK, READ_SEAL_V1)
"""Returns a version's seal, and says whether it is sealed, deleted, corrupt or missing."""
LIST_SEALS = Call("/v1/seals/list", ListFiles, SealPage, Operation.LIST)
"""Lists a page of the node's seals and tombstones.

Fails with Unreachable if a folder cannot be read.
"""
BURY_SEAL = Call("/v1/seals/bury", SealName, Nothing, Operation.DELETE)
"""Turns a version's seal into a tombstone. Does nothing if the node has no such seal."""
DROP_SEAL = Call("/v1/seals/drop", SealName, Freed, Operation.DELETE)
"""Removes a seal or, with `deleted`, a tombstone, and returns the bytes freed."""

SCAN = Call("/v2/shards/list", ListFiles, ShardScan, Operation.LIST)
"""Lists shards like LIST, but skips the folders that cannot be read and names them."""
SCAN_SEALS = Call("/v2/seals/list", ListFiles, SealScan, Operation.LIST)
"""Lists seals like LIST_SEALS, but skips the folders that cannot be read and names them."""
DROP_SHARDS = Call("/v2/shards/drop", DropShards, Freed, Operation.DELETE)
"""Removes the shards of some segments, whatever they hold, and returns the bytes freed.

It needs a grant for all versions, which only a coordinator has.
"""
SALVAGE = Call("/v2/shards/salvage", SalvageChunks, Salvaged, Operation.READ)
"""Searches a shard and its quarantined copies for the given chunks, and returns those that match
their checksums.
"""

READ_SLICES = Call("/v2/shards/slices", ReadSlices, Slices, Operation.READ)
"""Returns parts of chunks, unchecked. The reader checks them against an extent's checksum."""

# The calls below need a grant for all versions, and only a coordinator makes them.
PUT_SEALS = Call("/v2/seals/put-many", PutSeals, Nothing, Operation.SEAL)
"""Does what PUT_SEAL does for each seal, with one sync for all those of packed objects."""
SEAL_STATES = Call("/v2/seals/states", Versions, SealStates, Operation.CHECK)
"""Checks the seals of many versions."""
IS_PACK_SEALED = Call("/v2/seals/of-pack", BlobName, BlobSealed, Operation.CHECK)
"""Says whether any seal or tombstone names this pack."""
BURY_SEALS = Call("/v2/seals/bury", Versions, Nothing, Operation.DELETE)
"""Does what BURY_SEAL does for each version."""
DROP_TOMBSTONES = Call("/v2/seals/drop-tombstones", Versions, Freed, Operation.DELETE)
"""Removes the tombstones of these versions, and returns the bytes freed."""
DROP_OUTDATED_SEALS = Call("/v2/seals/drop-outdated", DropOutdatedSeals, Nothing, Operation.DELETE)
"""Removes each version's seal if it is of an earlier generation. Tombstones stay."""
DROP_BLOBS = Call("/v2/blobs/drop", DropBlobs, BlobsDropped, Operation.DELETE)
"""Removes the shards of blobs that are garbage. Repeat it while `more` is true."""
PRUNE_FOLDERS = Call("/v2/folders/prune", Nothing, Nothing, Operation.DELETE)
"""Removes the empty folders among the shards, the seals and the quarantine."""

WRITE_PATH = "/v1/shards/write"
"""Takes a shard (a header, then its chunks), checks the chunks and merges them durably with those
that the node has. Answers with Held, and needs a grant for WRITE.
"""

READ_PATH = "/v1/shards/read"
"""Takes ReadChunks with ascending positions, and needs a grant for READ.

Answers with a byte for each position (1 if its chunk follows, 0 if the node lacks it), the stripe's
checksum table, and those chunks, which the reader must check.
"""

COMBINE_PATH = "/v2/shards/combine"
"""Takes Combine: fetches those chunks and sums from the nodes that have them, checks the chunks,
and multiplies all by the matrix. Needs a repairer's grant, for READ, WRITE and CHECK.

It answers with Combined and the results. With a destination, it instead checks them against the
checksums from put time, and stores them on those nodes of its cluster.
"""
