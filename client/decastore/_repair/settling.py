"""Lets the nodes of a cluster that is coming back all arrive before a worker writes to them.

Rebuilding a cluster node by node reads the same rows and columns again for each node: 3.96 chunks
for each one rebuilt in the default store, against 2.78 in one go. And once the grace time is over,
the first node to return would be given the whole cluster's chunks. A rewrite would crowd its chunks
onto the first nodes too, and leave a repair to copy them to the last. So when a node arrives while
others of its cluster are still down, the worker waits for them, for a bounded time.
"""

import asyncio
import math
from collections.abc import Sequence

from decastore._session import Session
from decastore_protocol.api.coordinator import STATUS, GetStatus
from decastore_protocol.api.repair import LIST_NODES, NodePresence
from decastore_protocol.errors import UnknownRoute

NEXT_ARRIVAL_S = 15.0
"""How long to wait for the next node of a cluster after one has arrived."""
MAX_WAIT_S = 40.0
MAX_URGENT_WAIT_S = 3.0
"""The limit while a second cluster lacks nodes too, since stripes may then be very near to loss."""
FLAPPING_S = 600.0
"""A node that arrives again within this time starts no wait, so flapping cannot block repair."""
POLL_EVERY_S = 1.0


class Arrivals:
    """Decides whether to wait, from successive lists of the nodes. It does no I/O."""

    def __init__(self, grace_s: float) -> None:
        self._grace_s = grace_s
        self._nodes: Sequence[NodePresence] | None = None
        self._arrived_at: dict[str, float] = {}
        """When each node last arrived, by node id."""
        self._expected_until: dict[str, float] = {}
        """For each cluster, the time until which more of its nodes are expected."""
        self._waiting_since = math.inf

    def see(self, nodes: Sequence[NodePresence], now: float) -> set[str]:
        """Returns the ids of the nodes that have arrived since the last list."""
        before, self._nodes = self._nodes, nodes
        if before is None:
            # A cluster that is partly up when the worker starts may be in the middle of returning.
            partly_up = self._lacking() & {node.cluster for node in nodes if node.up}
            until = now + min(self._grace_s, NEXT_ARRIVAL_S)
            self._expected_until = dict.fromkeys(partly_up, until)
            return set()
        self._arrived_at = {n: at for n, at in self._arrived_at.items() if now - at < FLAPPING_S}
        known = {node.id for node in before if node.up} | self._arrived_at.keys()
        arrived = [node for node in nodes if node.up and node.id not in known]
        for node in arrived:
            self._arrived_at[node.id] = now
            self._expected_until[node.cluster] = now + NEXT_ARRIVAL_S
        return {node.id for node in arrived}

    def must_wait(self, now: float) -> bool:
        lacking = self._lacking()
        expecting = {cluster for cluster, until in self._expected_until.items() if until > now}
        if not lacking & expecting:
            self._waiting_since = math.inf
            return False
        self._waiting_since = min(self._waiting_since, now)
        return now - self._waiting_since < (MAX_WAIT_S if len(lacking) == 1 else MAX_URGENT_WAIT_S)

    def _lacking(self) -> set[str]:
        return {node.cluster for node in self._nodes or () if not node.up}


class Settling:
    """Feeds `Arrivals` with the coordinator's view of the nodes.

    A worker's repairs and rewrites share one. Each must `look` after it has been given work, since
    the work may be there only because a node has just arrived.
    """

    def __init__(self, session: Session, grace_s: float) -> None:
        self._call = session.coordinators.call
        self._arrivals = Arrivals(grace_s)
        self._clock = asyncio.get_running_loop().time
        self._polled_at = -math.inf
        self._looking = asyncio.Lock()
        self._arrived: set[str] = set()

    async def poll(self) -> set[str]:
        """Returns the ids of the nodes that have arrived since the last call."""
        await self.look()
        arrived, self._arrived = self._arrived, set()
        return arrived

    async def must_wait(self) -> bool:
        if self._clock() - self._polled_at > POLL_EVERY_S:
            await self.look()
        return self._arrivals.must_wait(self._clock())

    async def look(self) -> None:
        async with self._looking:  # So that the lists are seen in the order of their making.
            first = self._polled_at == -math.inf
            arrived = self._arrivals.see(await self._list(probe=first), self._clock())
            if arrived:
                # By their heartbeats, nodes that were removed a moment ago still seem to be up.
                arrived |= self._arrivals.see(await self._list(probe=True), self._clock())
            self._arrived |= arrived
            self._polled_at = self._clock()

    async def _list(self, *, probe: bool) -> Sequence[NodePresence]:
        try:
            return (await self._call(LIST_NODES, GetStatus(probe))).nodes
        except UnknownRoute:
            nodes = (await self._call(STATUS, GetStatus(probe))).nodes
            return [
                NodePresence(node.id, node.cluster, node.state == "up")
                for node in nodes
                if node.state in ("up", "down")
            ]
