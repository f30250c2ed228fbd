"""The calls that a coordinator itself makes to nodes. None of them carries an object's bytes."""

from collections.abc import Sequence

from decastore_coordinator.auth.signer import Signer
from decastore_coordinator.catalog.schema import Member
from decastore_protocol.api.coordinator import NodeAddress
from decastore_protocol.api.node import WRITE_PATH, node_headers
from decastore_protocol.errors import DecastoreError
from decastore_protocol.grants import Operation
from decastore_protocol.limits import MAX_REQUEST_BYTES
from decastore_protocol.net.transport import A, Call, Q, Transport, accepted, ask

STALL_S = 4.0


class NodeCalls:
    def __init__(self, transport: Transport, signer: Signer) -> None:
        self.transport = transport
        self._signer = signer

    async def attempt(
        self,
        node: Member,
        call: Call[Q, A, Operation],
        question: Q,
        version: str,
        stall_s: float = STALL_S,
    ) -> A | None:
        """Returns the node's answer, or None after any failure.

        None says nothing about its data.
        """
        try:
            return await self.call(node, call, question, version, stall_s)
        except DecastoreError:
            return None

    async def call(
        self,
        node: Member,
        call: Call[Q, A, Operation],
        question: Q,
        version: str,
        stall_s: float = STALL_S,
    ) -> A:
        """Returns the node's answer, or raises the reason why there is none."""
        headers = node_headers(node.id, self._signer.grant(call.needs, version))
        return await ask(self.transport, node.url, call, question, headers, stall_s)

    async def write(self, node: NodeAddress, blob: str, shard: Sequence[bytes]) -> bool:
        """Sends a shard, and returns whether the node has stored it."""
        headers = node_headers(node.id, self._signer.grant(Operation.WRITE, blob))
        try:
            async with self.transport.post(node.url + WRITE_PATH, headers, shard, STALL_S) as reply:
                await (await accepted(reply, node.url)).whole(MAX_REQUEST_BYTES)
        except DecastoreError:
            return False
        return True
