"""A node's calls to other nodes, which it finds only in its registry."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from decastore_protocol.api.node import node_headers
from decastore_protocol.errors import DecastoreError, UnknownRoute
from decastore_protocol.formats.encoding import Bytes
from decastore_protocol.formats.registry import MemberEntry, Registry
from decastore_protocol.net.body import Body
from decastore_protocol.net.transport import Transport, accepted

STALL_S = 10.0


class PeerCalls:
    """The calls for one order. They carry the grant that came with it, and so can do no more."""

    def __init__(self, transport: Transport, registry: Registry, grant: str) -> None:
        self._transport = transport
        self._members = registry.members
        self._grant = grant

    def member(self, node_id: str) -> MemberEntry:
        if (member := self._members.get(node_id)) is None or member.replaced:
            raise DecastoreError(f"No coordinator has named a member with the id {node_id}.")
        return member

    @asynccontextmanager
    async def post(self, node_id: str, path: str, body: Sequence[Bytes]) -> AsyncIterator[Body]:
        member, headers = self.member(node_id), node_headers(node_id, self._grant)
        try:
            async with self._transport.post(member.url + path, headers, body, STALL_S) as reply:
                yield await accepted(reply, f"Node {member.name}")
        except UnknownRoute:
            raise DecastoreError(f"Node {member.name} is of an older release.") from None
