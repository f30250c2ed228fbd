"""A node's one general operation: fetch chunks, multiply by a matrix, give or store the result.

A repair uses it to add chunks up inside their own cluster, so that only sums cross to another. An
order names other nodes by id and never by address. The node looks each up in its registry, which
only a coordinator's grant can change, so no client can make it call anything else.

The reply may take long, so it begins with a zero byte every few seconds. Then come a byte 1, the
length of a Combined record in four bytes, that record, and the results unless they were stored.
"""

from typing import Annotated

from msgspec import Meta

from decastore_protocol.api.batches import Refusal
from decastore_protocol.errors import CorruptData
from decastore_protocol.formats.encoding import Record, decode, encode
from decastore_protocol.formats.records import Checksum, Label, Positions, Profile, ShortId, Size
from decastore_protocol.formats.shard import StripeName
from decastore_protocol.grants import Operation
from decastore_protocol.limits import KIB, MAX_CLUSTERS, MAX_KEY_BYTES, MAX_REQUEST_BYTES, MIB
from decastore_protocol.net.body import Body

COMBINE_NEEDS = Operation.READ | Operation.WRITE | Operation.CHECK
"""What a repairer's grant allows, and neither a reader's nor a writer's."""
MAX_MATRIX_BYTES = 256 * KIB
MAX_COMBINED_BYTES = 96 * MIB
"""The most that the inputs and the results of one order may take together."""
MAX_SHARES = 1024
KEEP_ALIVE = b"\0"

Matrix = Annotated[bytes, Meta(min_length=1, max_length=MAX_MATRIX_BYTES)]


class Share(Record, frozen=True):
    """Some chunks of a stripe on one node, in ascending order."""

    node: ShortId
    positions: Positions


Shares = Annotated[tuple[Share, ...], Meta(max_length=MAX_SHARES)]


class AskedSums(Record, frozen=True):
    """Results that another node is to compute from chunks, and to send."""

    node: ShortId
    chunks: Shares
    matrix: Matrix

    @property
    def count(self) -> int:
        return len(self.matrix) // max(1, count_chunks(self.chunks))


class Destination(Record, frozen=True):
    """Where the results go. They are the chunks of all these positions, in ascending order."""

    bucket: Label
    key: Annotated[str, Meta(max_length=MAX_KEY_BYTES)]
    shares: Shares


class Combine(Record, frozen=True):
    name: StripeName
    profile: Profile
    data_bytes: Size
    digest: Checksum
    """That of the stripe's checksum table, against which chunks and stored results are checked."""
    chunks: Shares
    matrix: Matrix
    """A row for each result, with a column for each of the chunks and then for each sum."""
    sums: Annotated[tuple[AskedSums, ...], Meta(max_length=MAX_CLUSTERS)] = ()
    destination: Destination | None = None


class Combined(Record, frozen=True):
    checksums: bytes = b""
    """The stripe's table."""
    sum_bytes: int = 0
    """What the node has received as sums, even if it then failed."""
    refusal: Refusal | None = None
    damaged: Positions = ()
    """Chunks that were found to be missing or corrupt."""


def count_chunks(shares: tuple[Share, ...]) -> int:
    return sum(len(share.positions) for share in shares)


def framed(outcome: Combined) -> bytes:
    record = encode(outcome)
    return b"\1" + len(record).to_bytes(4) + record


async def read_combined(body: Body) -> Combined:
    while await body.exactly(1) == KEEP_ALIVE:
        pass
    if (size_bytes := int.from_bytes(await body.exactly(4))) > MAX_REQUEST_BYTES:
        raise CorruptData("The reply to an order to combine chunks is too long.")
    return decode(await body.exactly(size_bytes), Combined)
