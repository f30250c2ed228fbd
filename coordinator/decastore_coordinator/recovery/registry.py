"""Exchanges the registry between the catalog and the nodes.

An exchange sends the catalog's registry to each node that is not known to have it. The node merges
it with its own copy and answers with the result, from which the catalog learns what it has lost.
Once enough nodes have answered without showing the catalog to be old, they have *vouched* for it.
"""

import asyncio
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.tables import Catalog
from decastore_coordinator.nodes.calls import NodeCalls
from decastore_coordinator.nodes.membership import Membership
from decastore_coordinator.nodes.node_map import NodeMap
from decastore_coordinator.recovery import member_entries, quorum
from decastore_coordinator.recovery.catalog_registry import CatalogRegistry
from decastore_coordinator.shapes.descriptors import CachedDescriptor
from decastore_protocol.errors import (
    Conflict,
    DecastoreError,
    NoAnswer,
    UnknownRoute,
    Unreachable,
)
from decastore_protocol.formats.registry import MERGE_REGISTRY, READ_REGISTRY, Registry
from decastore_protocol.grants import ANY_VERSION
from decastore_protocol.net.transport import Nothing
from decastore_protocol.phrases import listed
from decastore_protocol.runtime.tasks import for_each

CHECKPOINT_EVERY_S = 5.0
"""How often a checkpoint is made while objects are changing. A quiet store makes none."""
CHECKPOINT_WAIT_S = 0.25
"""The longest that a put or a delete waits for the nodes to hear of one."""
RETRY_EVERY_S = 10.0
"""How soon the registry is sent again to a node that did not store it."""
RESEND_EVERY_S = 600.0
"""How soon it is sent again to a node that did, in case its copy has been damaged since."""
STALL_S = 5.0
GREETING_WAIT_S = 2.0
"""The longest that a request waits for an exchange with a node that has just appeared."""
NODES_AT_ONCE = 64
MAX_ROUNDS = 3
"""What one node tells is passed on to the others in another round."""


@dataclass(frozen=True)
class _Contact:
    """The latest exchange with one node."""

    sent: Registry
    repeat_at: float
    heard: bool
    """The catalog has learned all that the node's copy has, or the node keeps none."""
    keeps_registry: bool
    stored: bool = False
    """The node has what was sent on its disk."""

    @property
    def is_first_release(self) -> bool:
        return self.heard and not self.keeps_registry


class RegistrySync:
    def __init__(
        self,
        catalog: Catalog,
        store: schema.Store,
        descriptors: CachedDescriptor,
        membership: Membership,
        nodes: NodeCalls,
    ) -> None:
        self._catalog = catalog
        self._store = store
        self._descriptors = descriptors
        self._membership = membership
        self._nodes = nodes
        self._own = CatalogRegistry(catalog, store, descriptors, membership)
        self._clock = asyncio.get_running_loop().time
        self._exchanging = asyncio.Lock()
        self._contacts: dict[str, _Contact] = {}
        self._members: list[schema.Member] | None = None
        """As they were at the latest exchange; None if there has been a checkpoint since."""
        self._latest = Registry(store.charter.id)
        self._changed = False
        self._checkpoint_at = -math.inf
        self._vouched_for = False

    @property
    def outdated(self) -> bool:
        """Whether the catalog has turned out to be old, or been replaced since this was made."""
        return self._own.outdated

    @property
    def kept_by_nodes(self) -> bool:
        """False if every node that has answered is of the first release, which keeps none."""
        return any(contact.keeps_registry for contact in self._contacts.values())

    @property
    def vouched_for(self) -> bool:
        """Whether the catalog serves, and enough nodes have confirmed that it is current."""
        return self._vouched_for and self._store.phase == "serving" and not self.outdated

    async def require_vouched_for(self) -> None:
        """Raises Unreachable until enough nodes have had their chance to show the catalog old."""
        if not await self._is_vouched_for():
            await self.exchange(retry_now=True)
        if self.outdated:
            raise Unreachable("The catalog has just been replaced.")
        if not await self._is_vouched_for():
            node_map = await self._membership.node_map()
            names = [n.member.name for n in quorum.awaited(node_map, self._heard())]
            raise Unreachable(
                "Too few nodes have answered since this coordinator started for it to tell that "
                f"its catalog is current. Start {listed(names)}, or give up those that are gone "
                f"for good with the first admin token: decastore retire {names[0]}"
            )

    async def publish_revocation(self, fingerprint: str) -> None:
        """Raises Conflict unless a node has stored it, or the nodes keep no registry."""
        await self.exchange(retry_now=True)
        told = any(
            each.stored and fingerprint in each.sent.revoked for each in self._contacts.values()
        )
        first_release = self._heard() and not self.kept_by_nodes
        if self._members and not told and not first_release:
            raise Conflict(
                "It is revoked, but no node could be told so. Start the nodes: until one has "
                "heard, restoring a backup of the catalog would bring it back."
            )

    def first_release(self, node_map: NodeMap) -> list[str]:
        """The names of the nodes that are up and have shown that they are of the first release."""
        return [
            node.member.name
            for node in node_map
            for contact in [self._contacts.get(node.member.id)]
            if node.up and node.in_service and contact and contact.is_first_release
        ]

    def stored_copies(self) -> dict[str, Registry]:
        """The least that each node is known to have on its disk, by its id."""
        return {node_id: each.sent for node_id, each in self._contacts.items() if each.stored}

    def has_heard(self, node_id: str) -> bool:
        return node_id in self._contacts and self._contacts[node_id].heard

    async def note_change(self) -> None:
        """Call this before a put, a delete or a move is acknowledged.

        The first change after a pause gets its checkpoint at once. So a copy of the catalog can
        pass for current only if it is less than CHECKPOINT_EVERY_S older than the latest change.
        """
        self._changed = True
        if await self._checkpoint_if_due():
            with suppress(TimeoutError):  # `keep_up` finishes it.
                async with asyncio.timeout(CHECKPOINT_WAIT_S):
                    await self.exchange()

    async def keep_up(self) -> None:
        """Make a checkpoint and an exchange if they are due. Called about once a second."""
        await self._checkpoint_if_due()
        await self._own.notice_setback()
        await self._is_vouched_for()
        node_map = await self._membership.node_map()
        ticked = await self._catalog.get(schema.STORE_CLOCK, "") != self._latest.clock
        if ticked or self._due(node_map) or _members_of(node_map) != self._members:
            await self.exchange()

    async def _checkpoint_if_due(self) -> bool:
        """An old copy must make none, since it would reach the number that should give it away."""
        if not self._changed or self._clock() - self._checkpoint_at < CHECKPOINT_EVERY_S:
            return False
        if not await self._is_vouched_for() or await self._own.notice_setback():
            return False
        self._checkpoint_at = self._clock()
        await self._own.make_checkpoint()
        self._changed, self._members = False, None
        return True

    async def _is_vouched_for(self) -> bool:
        if self._vouched_for:
            return True
        node_map, heard = await self._membership.node_map(), self._heard()
        enough = quorum.can_vouch(self._descriptors.latest.clusters, node_map, heard)
        self._vouched_for = enough and bool(heard)
        return enough

    def _heard(self) -> set[str]:
        return {node_id for node_id, contact in self._contacts.items() if contact.heard}

    async def greet_new_nodes(self) -> None:
        """Make an exchange if a node is up that has had none yet."""
        if await self._membership.are_all_among(self._contacts):
            return  # Every call comes through here, and a node map is costly to make.
        node_map = await self._membership.node_map()
        if any(node.up and node.member.id not in self._contacts for node in node_map):
            with suppress(TimeoutError):  # `keep_up` finishes it.
                async with asyncio.timeout(GREETING_WAIT_S):
                    await self.exchange()

    async def exchange(self, *, retry_now: bool = False) -> None:
        """Bring the catalog and every node that answers to the same registry."""
        if self._store.phase in ("restoring", "replacing"):
            return
        async with self._exchanging:
            if retry_now:
                self._contacts = {n: each for n, each in self._contacts.items() if each.heard}
                for node_id, each in self._contacts.items():
                    if each.is_first_release:  # It may have been restarted with this release.
                        self._contacts[node_id] = replace(each, repeat_at=-math.inf)
            for _ in range(MAX_ROUNDS):
                if self.outdated or not await self._round():
                    break

    async def _round(self) -> bool:
        """Returns whether the catalog learned anything."""
        node_map = await self._settle_names()
        ours = self._latest = await self._own.load(node_map)
        learning, learned = asyncio.Lock(), ours

        async def exchange_with(member: schema.Member) -> None:
            nonlocal learned
            contact, theirs = await self._send(member, ours)
            async with learning:
                if theirs and learned.merged(theirs) != learned:
                    await self._own.learn(member.id, theirs, learned)
                    learned = learned.merged(theirs)
            self._contacts[member.id] = contact

        due = self._due(node_map)
        await for_each(due, exchange_with, min(len(due), NODES_AT_ONCE))
        self._members = _members_of(node_map)
        return learned != ours

    def _due(self, node_map: NodeMap) -> list[schema.Member]:
        """The members that are up and have not been sent the latest registry, or not lately."""
        now = self._clock()
        return [
            node.member
            for node in node_map
            for contact in [self._contacts.get(node.member.id)]
            if node.up
            and not (contact and contact.sent == self._latest and contact.repeat_at > now)
        ]

    async def _send(
        self, member: schema.Member, ours: Registry
    ) -> tuple[_Contact, Registry | None]:
        """The outcome, and the node's copy if it gave one."""
        retry_at = self._clock() + RETRY_EVERY_S
        try:
            try:
                theirs = await self._nodes.call(member, MERGE_REGISTRY, ours, ANY_VERSION, STALL_S)
                resend_at = self._clock() + RESEND_EVERY_S
                return _Contact(
                    ours, resend_at, heard=True, keeps_registry=True, stored=True
                ), theirs
            except (NoAnswer, UnknownRoute):
                raise
            except DecastoreError:  # Its disk takes no writes, and may still be read.
                theirs = await self._nodes.call(
                    member, READ_REGISTRY, Nothing(), ANY_VERSION, STALL_S
                )
                return _Contact(ours, retry_at, heard=True, keeps_registry=True), theirs
        except DecastoreError as error:
            first_release = isinstance(error, UnknownRoute)
            return _Contact(ours, retry_at, heard=first_release, keeps_registry=False), None

    async def _settle_names(self) -> NodeMap:
        """Of two members with one name, the one that is up has replaced the other."""
        node_map = await self._membership.node_map()
        for loser, winner in member_entries.name_clashes(node_map):
            await self._catalog.transact(partial(member_entries.hand_over_name, loser, winner))
            await self._membership.forget_members()
        return await self._membership.node_map()


def _members_of(node_map: NodeMap) -> list[schema.Member]:
    return [node.member for node in node_map.nodes.values()]
