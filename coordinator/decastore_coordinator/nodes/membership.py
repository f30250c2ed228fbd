"""Tracks which nodes are members, in the catalog, and which of them are up, in memory.

Nodes send heartbeats to every coordinator. Each keeps its own view in memory, so that a quiet
store writes nothing, and a coordinator that starts gets its view by asking the nodes.

A heartbeat says that a node is up and how its disk is doing, but not how quickly it answers. For
that, the coordinator times a call to each node every few seconds.
"""

import asyncio
import logging
import math
import re
from collections.abc import Callable, Container, Iterable
from contextlib import suppress

from msgspec.structs import replace

from decastore_coordinator.catalog.schema import MEMBERS, NAMES, STORE, Member, NameOwner
from decastore_coordinator.catalog.tables import Catalog, Transaction
from decastore_coordinator.nodes.calls import NodeCalls
from decastore_coordinator.nodes.liveness import AwakeClock, Liveness, judge_speeds
from decastore_coordinator.nodes.node_map import Node, NodeMap
from decastore_coordinator.shapes.descriptors import CachedDescriptor
from decastore_protocol.api.coordinator import Heartbeat, Welcome
from decastore_protocol.api.heartbeats import NodeCondition
from decastore_protocol.api.node import IDENTIFY, Identity
from decastore_protocol.config.settings import parse_url
from decastore_protocol.errors import (
    Conflict,
    DecastoreError,
    InvalidRequest,
    Unreachable,
)
from decastore_protocol.formats.records import Charter
from decastore_protocol.grants import ANY_VERSION, EXPIRED_MESSAGE
from decastore_protocol.limits import canonical_name
from decastore_protocol.net.admission import was_held_back
from decastore_protocol.net.shortages import LocalShortage
from decastore_protocol.net.transport import Nothing
from decastore_protocol.phrases import listed
from decastore_protocol.runtime import wall_clock
from decastore_protocol.runtime.tasks import for_each

log = logging.getLogger(__name__)

MEMBERS_CACHE_S = 1.0
PROBE_TIMEOUT_S = 2.0
SLOW_NODE_PROBE_TIMEOUT_S = 0.25
"""Long enough to find a slow node's port closed, without making `status` wait for its answer."""
TIMING_INTERVAL_S = 5.0
TIMING_TIMEOUT_S = 5.0
MAX_CONCURRENT_PROBES = 256


class Membership:
    def __init__(
        self, catalog: Catalog, charter: Charter, descriptors: CachedDescriptor, nodes: NodeCalls
    ) -> None:
        self._catalog = catalog
        self._charter = charter
        self._descriptors = descriptors
        self._nodes = nodes
        self._awake = AwakeClock()
        self._clock = self._awake.now
        self._started_at = self._clock()
        self._timed_at = self._started_at
        self._liveness_by_node: dict[str, Liveness] = {}
        self._members: dict[str, Member] = {}
        self._loaded_at = -math.inf
        self._loading = asyncio.Lock()

    async def node_map(self) -> NodeMap:
        members = await self._current_members()
        now, clusters = self._clock(), self._descriptors.latest.clusters
        return NodeMap(
            {node_id: self._node(member, now, clusters) for node_id, member in members.items()}
        )

    async def are_all_among(self, node_ids: Container[str]) -> bool:
        """Whether every member that has not been replaced has one of these ids."""
        members = await self._current_members()
        return all(member.replaced or node_id in node_ids for node_id, member in members.items())

    async def probe(self, nodes: Iterable[Node] | None = None) -> NodeMap:
        """Asks the nodes, by default all, whether they are up, and returns the new node map."""
        chosen = [node.member for node in (await self.node_map() if nodes is None else nodes)]
        await for_each(chosen, self._probe_one, min(len(chosen), MAX_CONCURRENT_PROBES))
        return await self.node_map()

    async def watch(self) -> None:
        """Time the nodes when that is due, and log what changes. Called about once a second."""
        self._awake.keep_ticking()
        up = [node.member for node in await self.node_map() if node.up]
        in_doubt = any(self._liveness(member.id).in_doubt for member in up)
        if in_doubt or self._clock() - self._timed_at >= TIMING_INTERVAL_S:
            await for_each(up, self._time_one, min(len(up), MAX_CONCURRENT_PROBES))
            now = self._timed_at = self._clock()
            judge_speeds(
                [liveness for member in up if (liveness := self._liveness(member.id)).is_up(now)]
            )

    async def heartbeat(self, beat: Heartbeat, condition: NodeCondition | None = None) -> Welcome:
        """Registers the node if it is new or has changed, and marks it as up.

        A node that is already known counts as up even while the catalog is out of reach.
        """
        if beat.store == self._charter.id and not self._loading.locked():
            with suppress(Unreachable):
                await self._current_members()
        await self._require_ours(beat, first_release=condition is None)
        if beat.store == self._charter.id:
            known = self._members.get(beat.node)
            if known != _as_member(beat, known):
                await self._register(beat)
            liveness = self._liveness(beat.node)
            liveness.heard_at, liveness.answering = self._clock(), True
            liveness.free_bytes, liveness.total_bytes = beat.free_bytes, beat.total_bytes
            liveness.condition = condition or NodeCondition()
        return Welcome(self._charter, wall_clock.now())

    async def update_member(
        self, node_id: str, change: Callable[[Member], Member], relying_on: Member | None = None
    ) -> None:
        """Applies `change` to a member's record.

        Raises Conflict if `relying_on`, another member, no longer has the role that it had.
        """

        async def attempt(transaction: Transaction) -> None:
            if relying_on:
                other = await transaction.get(MEMBERS, relying_on.id)
                if other is None or other.role != relying_on.role:
                    raise Conflict(f"Node {relying_on.name} has just changed its role. Try again.")
            member = await transaction.get(MEMBERS, node_id)
            if member and change(member) != member:
                transaction.put(MEMBERS, node_id, change(member))

        await self._catalog.transact(attempt)
        await self.forget_members()

    async def _register(self, beat: Heartbeat) -> None:
        async def attempt(transaction: Transaction) -> None:
            store = await transaction.get(STORE, "")
            if (
                not store
                or store.charter != self._charter
                or store.phase in ("restoring", "replacing")
            ):
                raise Unreachable("The catalog is being replaced.")
            known = await transaction.get(MEMBERS, beat.node)
            if known and known.cluster != beat.cluster:
                raise Conflict(f"Node {known.name} is in cluster {known.cluster} for good.")
            if known and known.replaced and beat.cluster not in self._descriptors.latest.clusters:
                raise Conflict(
                    f"The store has given up cluster {beat.cluster}, and what this node holds is "
                    "out of date. To use it again, empty its folder and start it with --init."
                )
            if known and known.url != beat.url:
                await self._refuse_clone(known, beat)
            if known and known.name != beat.name and not known.replaced:
                transaction.delete(NAMES, known.name)
            owner = await transaction.get(NAMES, beat.name)
            if owner and owner.node != beat.node:
                await self._take_name(transaction, owner.node)
            transaction.put(NAMES, beat.name, NameOwner(beat.node))
            transaction.put(MEMBERS, beat.node, _as_member(beat, known))

        await self._catalog.transact(attempt)
        await self.forget_members()
        await self._current_members()
        log.info("Node %s of cluster %s is at %s", beat.name, beat.cluster, beat.url)

    async def _refuse_clone(self, known: Member, beat: Heartbeat) -> None:
        """Raises Conflict if another process with this node's id still answers at the old URL."""
        original = await self._identify(known)
        if original and original.incarnation != beat.incarnation:
            raise Conflict(
                f"This data folder is a copy of node {known.name}, which is running at "
                f"{known.url}. Nothing was touched. To add a node, start a blank one with --init."
            )

    async def _take_name(self, transaction: Transaction, owner_id: str) -> None:
        """Marks the name's previous owner as replaced. Raises Conflict if that is still running."""
        if owner := await transaction.get(MEMBERS, owner_id):
            if await self._identify(owner):
                raise Conflict(
                    f"Another node called {owner.name} is running at {owner.url}. "
                    "Start this one with another --name; what it holds then counts again."
                )
            transaction.put(MEMBERS, owner_id, replace(owner, replaced=True))

    async def _require_ours(self, beat: Heartbeat, *, first_release: bool) -> None:
        """Refuses a heartbeat from another store, or with a bad cluster, name or URL.

        A member is let through even with another store's id. It joined this catalog while that was
        new, just before the catalog adopted the store of the other nodes.

        In format 2 a node of any cluster can join, and stands by until a reshape adds its cluster.
        One that has joined before is let in even by a catalog that has lost its descriptor.
        """
        if (
            beat.store not in (None, self._charter.id)
            and beat.node not in await self._current_members()
        ):
            raise Conflict(
                f"This node belongs to store {beat.store}, and this coordinator serves "
                f"{self._charter.id}. Nothing was touched. Point the node at its own coordinator."
            )
        descriptor = self._descriptors.latest
        may_stand_by = not first_release and (descriptor.format > 1 or beat.store is not None)
        if beat.cluster not in descriptor.clusters and not may_stand_by:
            raise InvalidRequest(
                f"The store has no cluster {beat.cluster!r}, only {listed(descriptor.clusters)}. "
                "Empty the new node's folder and start it in one of those. To add a cluster, use "
                "nodes of the current release, and first run: decastore upgrade"
            )
        given = (beat.name, beat.url, beat.external_url)
        if given != (canonical_name(beat.name), parse_url(beat.url), parse_url(beat.external_url)):
            raise InvalidRequest("The node's name or URL is not in its canonical form.")

    async def _identify(self, member: Member) -> Identity | None:
        """Returns the member's answer, or None if it does not answer at its URL."""
        liveness = self._liveness(member.id)
        patient = liveness.answers_late and liveness.is_up(self._clock())
        try:
            return await self._ask(member, TIMING_TIMEOUT_S if patient else PROBE_TIMEOUT_S)
        except DecastoreError:
            return None

    async def _probe_one(self, member: Member) -> None:
        """Marks a node as up if it answers, and as down if it does not.

        A failure is ignored if a heartbeat has arrived meanwhile. So is a timeout, if the node is
        known to answer late or this process was itself stalled.
        """
        liveness, asked_at = self._liveness(member.id), self._clock()
        timeout_s = SLOW_NODE_PROBE_TIMEOUT_S if liveness.slow else PROBE_TIMEOUT_S
        real_time = asyncio.get_running_loop().time
        deadline = real_time() + 0.9 * timeout_s  # A timer may fire slightly early.
        try:
            await self._ask(member, timeout_s)
        except LocalShortage:
            pass  # This process is short of resources, which says nothing about the node.
        except DecastoreError as error:
            if str(error) == EXPIRED_MESSAGE:
                # The node is up, and has yet to hear that this coordinator's clock was set back.
                liveness.heard_at, liveness.answering = self._clock(), True
                return
            we_stalled = self._clock() - asked_at < 0.9 * timeout_s
            only_late = real_time() >= deadline and (liveness.answers_late or we_stalled)
            if liveness.heard_at <= asked_at and not only_late:
                liveness.answering = False
        else:
            liveness.heard_at, liveness.answering = self._clock(), True

    async def _time_one(self, member: Member) -> None:
        liveness, asked_at = self._liveness(member.id), self._clock()
        asking = asyncio.ensure_future(self._ask(member, TIMING_TIMEOUT_S))
        with suppress(DecastoreError, LocalShortage):
            await asking
        # Time spent waiting for a dead node, or for a free connection, is not a measure of speed.
        if liveness.is_up(now := self._clock()) and not was_held_back([asking], now - asked_at):
            liveness.answer_s = now - asked_at

    async def _ask(self, member: Member, timeout_s: float) -> Identity:
        return await self._nodes.call(member, IDENTIFY, Nothing(), ANY_VERSION, timeout_s)

    def _node(self, member: Member, now: float, clusters: tuple[str, ...]) -> Node:
        liveness = self._liveness(member.id)
        up, condition = liveness.is_up(now) and not member.replaced, liveness.condition
        node = Node(
            member,
            up,
            silent_s=max(0.0, now - liveness.heard_at),
            free_bytes=liveness.free_bytes,
            total_bytes=liveness.total_bytes,
            disk_fault=condition.disk_fault,
            failing_s=condition.failing_s,
            slow=up and liveness.slow,
            coordinators=condition.coordinators,
            standby=member.cluster not in clusters,
        )
        word = "failing" if node.failing else "slow" if node.slow else "up" if up else "down"
        if word != liveness.logged and not member.replaced:
            liveness.logged = word
            level = logging.INFO if word == "up" else logging.WARNING
            log.log(level, "Node %s of cluster %s is %s", member.name, member.cluster, word)
        return node

    def _liveness(self, node_id: str) -> Liveness:
        if node_id not in self._liveness_by_node:
            self._liveness_by_node[node_id] = Liveness(self._started_at)
        return self._liveness_by_node[node_id]

    async def _current_members(self) -> dict[str, Member]:
        async with self._loading:
            if self._clock() - self._loaded_at > MEMBERS_CACHE_S:
                members = [member async for _, member in self._catalog.walk(MEMBERS)]
                self._members = {member.id: member for member in sorted(members, key=_by_name)}
                self._loaded_at = self._clock()
            return self._members

    async def forget_members(self) -> None:
        """Drops the cached members, so that the next use reads them from the catalog."""
        async with self._loading:
            self._loaded_at = -math.inf


def _as_member(beat: Heartbeat, known: Member | None) -> Member:
    role = known.role if known else "active"
    return Member(beat.node, beat.name, beat.cluster, beat.url, beat.external_url, role)


def _by_name(member: Member) -> str:
    """Sorts red-2 before red-10."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(8), member.name)
