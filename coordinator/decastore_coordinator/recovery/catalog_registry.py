"""The catalog's own copy of the registry: reading it, and taking back what it has lost.

Whatever a node's copy has beyond the catalog's, the catalog once knew. A member, a revocation, a
descriptor or a reading of the store's clock is simply taken back. A later checkpoint proves that
the catalog is an old copy, because every checkpoint is written to the catalog before any node hears
of it, and so starts a recovery.
"""

import logging
from contextlib import suppress
from functools import partial

from decastore_coordinator.auth import revocations
from decastore_coordinator.bootstrap import begin_catching_up
from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.tables import Catalog, Reader, Transaction
from decastore_coordinator.nodes.membership import Membership
from decastore_coordinator.nodes.node_map import NodeMap
from decastore_coordinator.recovery import member_entries
from decastore_coordinator.shapes import descriptors
from decastore_coordinator.versions import store_clock
from decastore_protocol.errors import (
    NoSpace,
    Unreachable,
)
from decastore_protocol.formats.registry import MemberEntry, Registry

log = logging.getLogger(__name__)


class CatalogRegistry:
    def __init__(
        self,
        catalog: Catalog,
        store: schema.Store,
        cached: descriptors.CachedDescriptor,
        membership: Membership,
    ) -> None:
        self._descriptors = cached
        self._catalog = catalog
        self._store = store
        self._membership = membership
        self._highest_checkpoint = 0
        """The highest that this catalog has been seen to hold."""
        self.outdated = False
        """The catalog has turned out to be old, or has been replaced since this was made."""

    async def load(self, node_map: NodeMap) -> Registry:
        """The catalog's registry, after entries have been made for members that have changed."""
        catalog = self._catalog
        entries = {node_id: entry async for node_id, entry in catalog.walk(schema.MEMBER_ENTRIES)}
        for member in (node.member for node in node_map.nodes.values()):
            if not member_entries.describes(entries.get(member.id), member):
                with suppress(NoSpace):  # A full catalog must still serve reads and deletes.
                    await catalog.transact(partial(self._record_change, member.id))
                if entry := await catalog.get(schema.MEMBER_ENTRIES, member.id):
                    entries[member.id] = entry
        revoked = await catalog.get(schema.REVOCATIONS, "") or schema.Revocations()
        checkpoint = await _checkpoint_in(catalog)
        descriptor = await self._descriptors.refresh()
        return Registry(
            self._store.charter.id,
            entries,
            revoked.fingerprints,
            checkpoint.number,
            descriptor if descriptor.format > 1 else None,
            await catalog.get(schema.STORE_CLOCK, ""),
        )

    async def learn(self, node_id: str, theirs: Registry, ours: Registry) -> None:
        """Takes into the catalog whatever a node's copy has beyond `ours`."""
        meet_checkpoint = partial(self._meet_checkpoint, node_id, theirs)
        if theirs.checkpoint > ours.checkpoint and await self._catalog.transact(meet_checkpoint):
            log.warning("The catalog is older than the nodes, and will catch up with them")
            self.outdated = True
        if self.outdated:
            return
        if theirs.descriptor and theirs.descriptor != ours.descriptor:
            await self._catalog.transact(partial(descriptors.learn, found=theirs.descriptor))
            await self._descriptors.refresh()
        if theirs.clock and theirs.clock != ours.clock:
            await store_clock.learn(self._catalog, theirs.clock)
        if not theirs.revoked.items() <= ours.revoked.items():
            await revocations.learn(self._catalog, theirs.revoked)
        node_map = await self._membership.node_map()
        for member_id, entry in theirs.members.items():
            if entry != ours.members.get(member_id):
                await self._catalog.transact(partial(self._adopt, member_id, entry, node_map))
        await self._membership.forget_members()

    async def make_checkpoint(self) -> None:
        with suppress(NoSpace):
            number = await self._catalog.transact(self._advance_checkpoint)
            self._highest_checkpoint = max(self._highest_checkpoint, number)

    async def notice_setback(self) -> bool:
        """Start a recovery if the catalog has gone back under this running coordinator."""
        highest = self._highest_checkpoint

        async def attempt(transaction: Transaction) -> bool:
            stored = await _checkpoint_in(transaction)
            self._highest_checkpoint = max(self._highest_checkpoint, stored.number)
            if stored.number >= highest:
                return False
            await self._require_same_catalog(transaction)
            transaction.put(schema.CHECKPOINT, "", schema.Checkpoint(highest))
            await begin_catching_up(transaction, self._store.charter, credentials_current=False)
            return True

        if self._store.phase == "serving" and await self._catalog.transact(attempt):
            log.warning("The catalog has been set back, and will catch up with the nodes")
            self.outdated = True
        return self.outdated

    async def _meet_checkpoint(
        self, node_id: str, theirs: Registry, transaction: Transaction
    ) -> bool:
        """Take on a node's checkpoint. Returns whether it has shown the catalog to be old."""
        await self._require_same_catalog(transaction)
        ours = await _checkpoint_in(transaction)
        if theirs.checkpoint <= ours.number:  # Another coordinator has just made it.
            return False
        transaction.put(schema.CHECKPOINT, "", schema.Checkpoint(theirs.checkpoint))
        recovery = await transaction.get(schema.RECOVERY, "") or schema.Recovery()
        recovering = recovery.catching_up or self._store.phase != "serving"
        read = (*recovery.read, *(recovery.scan.witnesses if recovery.scan else ()))
        if recovering and node_id not in read:  # A scan will read this node anyway.
            return False
        await begin_catching_up(transaction, self._store.charter, credentials_current=False)
        return True

    async def _record_change(self, node_id: str, transaction: Transaction) -> None:
        await self._require_same_catalog(transaction)
        sound = self._store.phase == "serving"
        await member_entries.record_change(transaction, node_id, catalog_sound=sound)

    async def _adopt(
        self, node_id: str, entry: MemberEntry, node_map: NodeMap, transaction: Transaction
    ) -> None:
        await self._require_same_catalog(transaction)
        await member_entries.adopt(transaction, node_id, entry, node_map)

    async def _advance_checkpoint(self, transaction: Transaction) -> int:
        await self._require_same_catalog(transaction)
        checkpoint = await _checkpoint_in(transaction)
        transaction.put(schema.CHECKPOINT, "", schema.Checkpoint(checkpoint.number + 1))
        return checkpoint.number + 1

    async def _require_same_catalog(self, transaction: Transaction) -> None:
        if not self._store.is_same(await transaction.get(schema.STORE, "")):
            self.outdated = True
            raise Unreachable("The catalog has just been replaced.")


async def _checkpoint_in(reader: Reader) -> schema.Checkpoint:
    return await reader.get(schema.CHECKPOINT, "") or schema.Checkpoint()
