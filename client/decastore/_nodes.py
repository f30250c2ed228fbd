"""Calls to storage nodes, and a record of which nodes have recently failed this client."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from decastore_protocol.api import node as node_api
from decastore_protocol.api.combining import Combine, Combined, read_combined
from decastore_protocol.api.coordinator import NodeAddress
from decastore_protocol.formats.encoding import Bytes, decode, encode
from decastore_protocol.formats.shard import ShardHeader, encode_head
from decastore_protocol.grants import Operation
from decastore_protocol.limits import MAX_REQUEST_BYTES
from decastore_protocol.net.body import Body
from decastore_protocol.net.transport import A, Call, Q, Transport, accepted, ask

STALL_S = 20.0
SUSPICION_S = 10.0


class Suspects:
    """A set of node ids, each of which is forgotten SUSPICION_S seconds after it was added."""

    def __init__(self) -> None:
        self._until: dict[str, float] = {}

    def add(self, node_id: str) -> None:
        self._until[node_id] = asyncio.get_running_loop().time() + SUSPICION_S

    def current(self) -> set[str]:
        now = asyncio.get_running_loop().time()
        self._until = {node: until for node, until in self._until.items() if until > now}
        return set(self._until)


class Nodes:
    def __init__(self, transport: Transport, *, external: bool) -> None:
        self._transport = transport
        self._external = external
        # Reads and writes keep separate sets: skipping a node costs a read nothing, but leaves a
        # write with missing chunks.
        self.poor_sources = Suspects()
        self.hung_targets = Suspects()
        self.read_counts = Counter[str]()
        """How many reads each node has begun to answer."""

    async def call(
        self, node: NodeAddress, grant: str, call: Call[Q, A, Operation], question: Q
    ) -> A:
        headers = node_api.node_headers(node.id, grant)
        return await ask(self._transport, self._url(node), call, question, headers, STALL_S)

    async def write(
        self, node: NodeAddress, grant: str, header: ShardHeader, chunks: Sequence[Bytes]
    ) -> tuple[int, tuple[int, ...]]:
        """Store the header's positions from `chunks`, which is a whole stripe.

        Returns the bytes sent, and all the positions that the node's shard now has. Chunks that it
        had before are absent from those if it found them damaged.
        """
        head = encode_head(header)
        shard = [head, *(chunks[position] for position in header.positions)]
        url, headers = self._url(node), node_api.node_headers(node.id, grant)
        async with self._transport.post(
            url + node_api.WRITE_PATH, headers, shard, STALL_S
        ) as reply:
            body = await accepted(reply, url)
            held = decode(await body.whole(MAX_REQUEST_BYTES), node_api.Held)
        return len(head) + header.chunks_bytes, held.positions

    @asynccontextmanager
    async def read(
        self, node: NodeAddress, grant: str, asked: node_api.ReadChunks
    ) -> AsyncIterator[Body]:
        url, headers = self._url(node), node_api.node_headers(node.id, grant)
        request = [encode(asked)]
        async with self._transport.post(
            url + node_api.READ_PATH, headers, request, STALL_S
        ) as reply:
            self.read_counts[node.id] += 1
            yield await accepted(reply, url)

    async def combine(self, node: NodeAddress, grant: str, order: Combine) -> Combined:
        """Sends an order whose results the node stores, and waits until it has."""
        url, headers = self._url(node), node_api.node_headers(node.id, grant)
        request = [encode(order)]
        async with self._transport.post(
            url + node_api.COMBINE_PATH, headers, request, STALL_S
        ) as reply:
            outcome = await read_combined(body := await accepted(reply, url))
            await body.end()
        return outcome

    def _url(self, node: NodeAddress) -> str:
        return node.external_url if self._external else node.url
