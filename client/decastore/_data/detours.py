"""Tracks the placement of a segment that is being written, which changes when nodes fail.

A detour is the coordinator's answer to a failure: a placement in which other nodes of the same
cluster substitute for the failed ones.
"""

import asyncio
from collections import Counter
from collections.abc import Collection

from msgspec.structs import replace

from decastore._session import Session
from decastore_protocol.api.coordinator import FIND_DETOUR, FindDetour, Layout, NodeAddress
from decastore_protocol.errors import NoSpace, UnknownRoute, Unreachable
from decastore_protocol.limits import GRANT_LIFETIME_S

GRANT_RENEWAL_S = GRANT_LIFETIME_S / 4
MAX_NODE_RETRIES = 3
"""How often, in one segment, a node that has failed can become a substitute again."""
RETRY_NODE_AFTER_S = 0.5
"""A node that failed, and has no substitute, gets another chance once this much time has passed."""


class Route:
    """The current layout of one segment, and the nodes that have failed while it was written.

    The stripes in flight share it, so a failure that they all meet costs one coordinator call.
    """

    def __init__(self, session: Session, version: str, layout: Layout) -> None:
        self._session = session
        self._version = version
        self._clock = asyncio.get_running_loop().time
        self._asking = asyncio.Lock()
        self._avoided: set[str] = set()
        self._retries: Counter[str] = Counter()
        self._failed_at: dict[str, float] = {}
        self._addresses = {node.id: node for node in layout.nodes}
        self._grant, self._granted_at = "", 0.0
        self.layout = layout
        """Where stripes go now."""
        self.changed = False
        """Whether the placement has changed since the segment began."""
        self.failures: dict[str, str] = {}
        """For each node id, the node's name and why it last failed to take a shard."""

    def note_failure(self, node: NodeAddress, reason: str) -> None:
        self.failures[node.id] = f"{node.name}: {reason}"
        self._failed_at[node.id] = self._clock()

    def lately_failed(self) -> set[str]:
        since = self._clock() - RETRY_NODE_AFTER_S
        return {node for node, failed_at in self._failed_at.items() if failed_at > since}

    def addresses(self) -> list[NodeAddress]:
        """Returns the address of every node that has been in this segment's placement."""
        return list(self._addresses.values())

    async def avoid(self, node_ids: Collection[str]) -> None:
        """Changes `layout` to leave out these nodes, as far as their clusters have substitutes."""
        if node_ids:
            async with self._asking:
                if not self._avoided.issuperset(node_ids):
                    self._avoided.update(node_ids)
                    self._forgive_earlier_failures(node_ids)
                    await self._follow()

    async def refresh(self) -> bool:
        """Updates `layout` to leave out dead or replaced nodes. False if no detour was answered."""
        async with self._asking:
            return await self._follow()

    async def grant(self) -> str:
        """Returns a grant to read and write the upload's shards, or "" before the first detour."""
        async with self._asking:
            if self._clock() - self._granted_at > GRANT_RENEWAL_S:
                await self._ask()
        return self._grant

    def _forgive_earlier_failures(self, node_ids: Collection[str]) -> None:
        """Lets nodes that failed earlier stand in for these, in case they have come back.

        Otherwise a rolling restart would crowd a cluster's chunks onto its last node.
        """
        clusters = {self._addresses[n].cluster for n in node_ids if n in self._addresses}
        for node_id in self._avoided.difference(node_ids, self.lately_failed()):
            node = self._addresses.get(node_id)
            if node and node.cluster in clusters and self._retries[node_id] < MAX_NODE_RETRIES:
                self._retries[node_id] += 1
                self._avoided.remove(node_id)
                self.failures.pop(node_id, None)

    async def _follow(self) -> bool:
        if (layout := await self._ask()) is None:
            return False
        self.changed |= layout.placement != self.layout.placement
        # A node that leaves without having failed this writer was found to be down.
        for node in self.layout.nodes:
            if node.id not in layout.placement.nodes and node.id not in self._avoided:
                self._addresses[node.id] = replace(node, up=False)
        self._addresses.update({node.id: node for node in layout.nodes})
        self.layout = layout
        return True

    async def _ask(self) -> Layout | None:
        request = FindDetour(self._version, self.layout.placement.id, tuple(sorted(self._avoided)))
        try:
            detour = await self._session.coordinators.call(FIND_DETOUR, request)
        except (UnknownRoute, Unreachable, NoSpace):
            # The coordinator is of the first release, or cannot serve now. The put goes on where
            # it is, leaves holes, and lets the commit decide.
            return None
        self._grant, self._granted_at = detour.grant, self._clock()
        return detour.layout
