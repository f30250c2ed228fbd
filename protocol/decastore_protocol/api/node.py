"""The calls that a node answers. Each needs a grant."""

from typing import Annotated, Literal

from msgspec import Meta

from decastore_protocol.formats.encoding import Record
from decastore_protocol.formats.records import Id, Positions, Seal
from decastore_protocol.formats.shard import StripeName
from decastore_protocol.grants import Operation
from decastore_protocol.limits import MAX_CHUNK_BYTES, MAX_PAGE_ITEMS
from decastore_protocol.net.transport import Call, Nothing, bearer

NODE_HEADER = "Decastore-Node"
"""The id of the node that the caller means. Any other node at that address refuses."""

MAX_SALVAGE_CHUNKS = 64


def node_headers(node_id: str, grant: str) -> dict[str, str]:
    return {NODE_HEADER: node_id, **bearer(grant)}


class Identity(Record, frozen=True):
    node: str
    incarnation: str
    """New with each process, which tells a clone from its original."""
    chunks_served: int
    bytes_served: int


class Held(Record, frozen=True):
    """The positions in a shard after a write."""

    positions: Positions


class ReadChunks(Record, frozen=True):
    name: StripeName
    positions: Positions


class CheckShard(Record, frozen=True):
    name: StripeName
    quarantine: bool = False


class Checked(Record, frozen=True):
    """A shard as read back from disk. A shard that is absent has nothing in any field."""

    digest: bytes = b""
    intact: Positions = ()
    corrupt: Positions = ()
    unreadable: bool = False
    """There is a file, but it cannot be read, or its header is damaged or another stripe's."""

    def intact_under(self, digest: bytes) -> frozenset[int]:
        """The positions that are good, for a stripe whose catalog entry has `digest`."""
        return frozenset(self.intact if self.digest == digest else ())


class ListFiles(Record, frozen=True):
    after: Annotated[str, Meta(max_length=128)] = ""
    """The `next` of the page before."""
    limit: Annotated[int, Meta(ge=1, le=MAX_PAGE_ITEMS)] = MAX_PAGE_ITEMS
    after_version: Annotated[str, Meta(max_length=32)] | None = None
    """If given: only later versions, in their order, and nothing from quarantine."""


class ShardEntry(Record, frozen=True):
    name: StripeName
    positions: Positions
    """Empty for a file that cannot be read or whose header is damaged."""
    write_id: str
    """For a file in quarantine, it tells the copies of one shard apart."""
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


class Freed(Record, frozen=True):
    size_bytes: int


class PutSeal(Record, frozen=True):
    """Keep a seal; with `deleted`, as a tombstone, which no later seal replaces."""

    seal: Seal
    deleted: bool = False


class SealName(Record, frozen=True):
    version: Id
    deleted: bool = False


class FoundSeal(Record, frozen=True):
    state: Literal["sealed", "deleted", "corrupt", "missing"]
    seal: Seal | None = None
    """None also for a tombstone that has rotted, which still tells of its version."""


class SealPage(Record, frozen=True):
    seals: tuple[SealName, ...]
    """In the order of their versions."""
    next: str | None


class ShardScan(Record, frozen=True):
    page: ShardPage
    unreadable: tuple[str, ...] = ()
    """Folders that the page passes over. The node may hold any shard that belongs in them."""


class SealScan(Record, frozen=True):
    page: SealPage
    unreadable: tuple[str, ...] = ()
    """Folders that the page passes over. They may hold seals and tombstones."""


class SalvageChunks(Record, frozen=True):
    """Look for intact chunks in a damaged shard and in its quarantined copies."""

    name: StripeName
    positions: Annotated[tuple[int, ...], Meta(max_length=MAX_SALVAGE_CHUNKS)]
    chunk_bytes: Annotated[int, Meta(ge=1, le=MAX_CHUNK_BYTES)]
    digest: bytes
    """That of the stripe's checksum table, from the catalog."""
    checksums: bytes = b""
    """The table itself if the caller has it. With it, a file needs no intact header."""


class Salvaged(Record, frozen=True):
    checksums: bytes
    """The stripe's checksum table; empty if neither the caller nor any file had it."""
    chunks: dict[int, bytes]
    """By position."""


IDENTIFY = Call("/v1/identify", Nothing, Identity, Operation.IDENTIFY)
CHECK = Call("/v1/shards/check", CheckShard, Checked, Operation.CHECK)
LIST = Call("/v1/shards/list", ListFiles, ShardPage, Operation.LIST)
DELETE = Call("/v1/shards/delete", DeleteChunks, Freed, Operation.DELETE)

PUT_SEAL = Call("/v1/seals/put", PutSeal, Nothing, Operation.SEAL)
READ_SEAL = Call("/v1/seals/read", SealName, FoundSeal, Operation.CHECK)
LIST_SEALS = Call("/v1/seals/list", ListFiles, SealPage, Operation.LIST)
BURY_SEAL = Call("/v1/seals/bury", SealName, Nothing, Operation.DELETE)
DROP_SEAL = Call("/v1/seals/drop", SealName, Freed, Operation.DELETE)

SCAN = Call("/v2/shards/list", ListFiles, ShardScan, Operation.LIST)
SCAN_SEALS = Call("/v2/seals/list", ListFiles, SealScan, Operation.LIST)
"""These two go on past a folder that cannot be read, where LIST and LIST_SEALS refuse."""
SALVAGE = Call("/v2/shards/salvage", SalvageChunks, Salvaged, Operation.READ)

WRITE_PATH = "/v1/shards/write"
"""Takes a shard and answers Held. The chunks join, or replace, those that the node has."""

READ_PATH = "/v1/shards/read"
"""Takes ReadChunks. Answers a byte for each position asked, 1 if it follows and 0 if the node
lacks it; then the stripe's checksum table; then those chunks."""
