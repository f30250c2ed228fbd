"""Encodes one stripe and sends each node its shard."""

from dataclasses import dataclass

from decastore._data.buffers import chunks_in, compute
from decastore._data.stragglers import wait_for_nodes
from decastore._data.stripes import down_nodes, positions_on, who_is
from decastore._nodes import Nodes
from decastore_coding.plan import encode
from decastore_protocol.coordinator_api import NodeAddress, Site
from decastore_protocol.errors import DecastoreError, WriteRefused
from decastore_protocol.phrases import quoted
from decastore_protocol.profiles import code_of
from decastore_protocol.records import Profile, StripeEntry
from decastore_protocol.shard import (
    ShardHeader,
    StripeHeader,
    StripeName,
    chunk_checksum,
    table_digest,
)

WRITE_PATIENCE_S = 4.0


@dataclass(frozen=True)
class Written:
    entry: StripeEntry
    data_bytes: int
    stored_bytes: int
    missing_nodes: frozenset[str]
    """By name."""


async def encode_stripe(
    profile: Profile, name: StripeName, buffer: memoryview, data_bytes: int
) -> tuple[list[memoryview], bytes]:
    """Pad and encode the data at the start of `buffer`. Returns the chunks and their checksums."""
    chunks = chunks_in(buffer, profile, data_bytes)
    padded_bytes = len(chunks[0]) * profile.data_chunks
    buffer[data_bytes:padded_bytes] = bytes(padded_bytes - data_bytes)

    def work() -> bytes:
        encode(code_of(profile), chunks)
        return b"".join(chunk_checksum(name, p, [chunk]) for p, chunk in enumerate(chunks))

    return chunks, await compute(work, chunks)


async def store_stripe(
    nodes: Nodes,
    site: Site,
    grant: str,
    header: StripeHeader,
    chunks: list[memoryview],
    *,
    require_full: bool,
) -> Written:
    """Raises WriteRefused unless what the nodes acknowledged is enough."""
    shares = site.placement.shares()
    stored: dict[str, int] = {}
    failures: dict[str, str] = {}

    def enough_without(absent: set[str]) -> bool:
        if require_full or not absent:
            return not absent
        return code_of(site.profile).decodes(positions_on(site, absent))

    async def send(node: NodeAddress) -> None:
        try:
            shard = ShardHeader(header, shares[node.id])
            stored[node.id] = await nodes.write(node, grant, shard, chunks)
        except DecastoreError as error:
            failures[node.id] = f"{node.name}: {error}"

    # Doubtful nodes are skipped, unless it turns out that the stripe cannot do without them.
    everyone = set(shares)
    doubtful = down_nodes(site) | nodes.hung_targets.current()
    for skipped in (doubtful, set()):
        untried = everyone.difference(stored, failures, skipped)
        late = await wait_for_nodes(
            {node.id: send(node) for node in site.nodes if node.id in untried},
            WRITE_PATIENCE_S,
            lambda _: enough_without(everyone.difference(stored)),
        )
        for node_id in late:
            nodes.hung_targets.add(node_id)
        if enough_without(absent := everyone.difference(stored)):
            missing = tuple(sorted(positions_on(site, absent)))
            return Written(
                StripeEntry(table_digest(header.checksums), missing),
                header.data_bytes,
                sum(stored.values()),
                frozenset(node.name for node in site.nodes if node.id in absent),
            )
    verdict = "a full put was required" if require_full else "the rest would not decode"
    raise WriteRefused(
        f"Cannot store {quoted(header.key)}: {len(positions_on(site, absent))} of {len(chunks)} "
        f"chunks found no place, and {verdict}.\n{who_is(site, absent, 'not taking data')} "
        f"({min(failures.values(), default='no answer')})\n"
        "Nothing was committed. See what is wrong with: decastore status"
    )
