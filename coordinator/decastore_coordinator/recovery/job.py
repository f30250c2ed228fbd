"""Runs a recovery inside a coordinator, from a record in the catalog.

The record holds the scan's place, so the job outlives the client that asked for it, resumes after a
restart, and is taken over by another coordinator if its own dies. When a member that is awaited
comes back, the job scans again by itself.
"""

import asyncio
import logging
import math
from collections.abc import AsyncIterator, Callable
from contextlib import aclosing, suppress

from msgspec.structs import replace

from decastore_coordinator.bootstrap import install
from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.encryption.keyring import require_store_key
from decastore_coordinator.nodes.node_map import NodeMap
from decastore_coordinator.recovery.evidence import Evidence, Witnesses
from decastore_coordinator.recovery.fence import transact_unless_replaced
from decastore_coordinator.recovery.quorum import awaited, is_certain
from decastore_coordinator.recovery.rebuild import Merge
from decastore_coordinator.recovery.replacements import unfilled_replacements
from decastore_coordinator.state import State
from decastore_protocol.errors import Conflict, DecastoreError, NoSpace
from decastore_protocol.limits import HEARTBEAT_INTERVAL_S
from decastore_protocol.runtime import ids, wall_clock
from decastore_protocol.runtime.tasks import for_each, repeating

log = logging.getLogger(__name__)

BATCH_VERSIONS = 200
BATCH_SHARDS = 20_000
VERSIONS_AT_ONCE = 16
MEMBERS_WAIT_S = 3 * HEARTBEAT_INTERVAL_S
"""How long a scan waits for the heartbeats of nodes that a new catalog has not heard yet."""
SAVE_EVERY_S = 1.0
TAKE_OVER_AFTER_S = 6.0
FIRST_RETRY_S = 5.0
MAX_RETRY_S = 600.0
"""A member that is up and cannot be read is tried again after pauses that double up to this."""


class RecoveryJob:
    def __init__(self) -> None:
        self._name = ids.random_hex(8)
        self._clock = asyncio.get_running_loop().time
        self._watched: schema.Scan | None = None
        self._watched_since = 0.0
        self._retry_s = FIRST_RETRY_S
        self._retry_at = -math.inf

    async def step(self, state: State) -> None:
        """Do whatever is due, which can take long. Called about once a second."""
        recovery = await state.catalog.get(schema.RECOVERY, "")
        if recovery is None or state.store.phase in ("restoring", "replacing"):
            return
        if state.keys.obstacle(state.descriptor.keyring):  # It goes on once the key is in place.
            return
        if recovery.scan:
            if self._may_run(state, recovery.scan):
                await self._run(state, recovery)
        elif recovery.catching_up:
            await self._review(state, recovery)

    def _may_run(self, state: State, scan: schema.Scan) -> bool:
        """Another coordinator's scan is taken over when it has stopped saving its progress."""
        if scan != self._watched:
            self._watched, self._watched_since = scan, self._clock()
        stalled = self._clock() - self._watched_since >= TAKE_OVER_AFTER_S
        return scan.runner in ("", self._name) or stalled or not state.settings.catalog_is_shared

    async def _run(self, state: State, recovery: schema.Recovery) -> None:
        run = _ScanRun(state, self._name)
        await run.carry_out(recovery)
        if run.scan.dropped:
            self._retry_at = self._clock() + self._retry_s
            self._retry_s = min(2 * self._retry_s, MAX_RETRY_S)
        else:
            self._retry_s = FIRST_RETRY_S

    async def _review(self, state: State, recovery: schema.Recovery) -> None:
        """Scan again if an awaited member is back, or finish if the last has been given up."""
        missing = awaited(await state.membership.node_map(), recovery.read)
        if not missing or (any(node.up for node in missing) and self._clock() >= self._retry_at):
            await request_scan(state)


async def request_scan(state: State, *, discard_unsealed: bool = False) -> None:
    """Have the nodes scanned, unless that is under way."""

    async def attempt(transaction: Transaction) -> None:
        recovery = await transaction.get(schema.RECOVERY, "") or schema.Recovery()
        if recovery.scan is None:
            catching_up = recovery.catching_up or state.store.phase == "lost"
            scan = schema.Scan(discard_unsealed)
            due = replace(recovery, catching_up=catching_up, scan=scan, found=schema.NOTHING_FOUND)
            transaction.put(schema.RECOVERY, "", due)

    await transact_unless_replaced(state, attempt)


class _ScanRun:
    """One coordinator's work on a scan, from wherever it had got to."""

    scan: schema.Scan

    def __init__(self, state: State, runner: str) -> None:
        self._state = state
        self._runner = runner
        self._witnesses = Witnesses(state, ())
        self._catching_up = False
        self._saving = asyncio.Lock()

    async def carry_out(self, recovery: schema.Recovery) -> None:
        await self._claim(recovery)
        self._catching_up = recovery.catching_up
        try:
            await self._scan(recovery)
        except NoSpace as error:
            if recovery.catching_up:
                raise
            await self._abandon(str(error))

    async def _scan(self, recovery: schema.Recovery) -> None:
        await self._recall_witnesses()
        async with repeating(self._show_life, SAVE_EVERY_S):
            if self.scan.stage == "due":
                await self._choose_witnesses()
            else:
                await self._state.registry.exchange()
            await require_store_key(self._state)  # The nodes may have just told of the keyring.
            if self.scan.stage == "seals":
                await self._merge_all()
                await self._save(stage="versions", after="")
            await self._merge_all()
            node_map = await self._state.membership.node_map()
            read = set(self.scan.witnesses).union(recovery.read if self._serving else ())
            unfinished = bool(awaited(node_map, read)) or (self.scan.doubtful and not self._serving)
            catching_up = recovery.catching_up and unfinished
            if not catching_up:  # Until then, a later scan needs what this one has noted.
                await self._forget_notes()
        await self._finish(node_map, read, catching_up)

    @property
    def _serving(self) -> bool:
        return self._state.store.phase == "serving"

    async def _claim(self, seen: schema.Recovery) -> None:
        async def attempt(transaction: Transaction) -> schema.Scan:
            recovery = await transaction.get(schema.RECOVERY, "")
            if recovery != seen or seen.scan is None:
                raise Conflict("Another coordinator is running the rebuild.")
            scan = replace(seen.scan, runner=self._runner)
            transaction.put(schema.RECOVERY, "", replace(seen, scan=scan))
            return scan

        self.scan = await transact_unless_replaced(self._state, attempt)

    async def _choose_witnesses(self) -> None:
        """Those that are up and whose registries have been read, so that all members are known."""
        state = self._state
        node_map = await self._wait_for_members()
        # A cluster that was given up may still have the seals of objects that are long deleted.
        up = [node.member for node in node_map if node.up and not node.standby]
        members = [member for member in up if state.registry.has_heard(member.id)]
        self._witnesses = Witnesses(state, members)
        unfilled = await unfilled_replacements(state, node_map)
        blank = [member.id for member in members if member.id in unfilled]
        log.info("Rebuilding the catalog from %d nodes", len(members))
        await self._save(
            stage="seals",
            witnesses=tuple(member.id for member in up),
            blank=tuple(blank),
            began_at=wall_clock.now(),
        )
        if is_certain(state.descriptor, node_map, self.scan.witnesses, blank):
            await self._change(lambda recovery: replace(recovery, credentials_current=True))

    async def _wait_for_members(self) -> NodeMap:
        state, clock = self._state, asyncio.get_running_loop().time
        deadline = clock() + MEMBERS_WAIT_S
        await state.membership.probe()
        while True:
            node_map = await state.membership.node_map()
            await state.registry.exchange(retry_now=True)
            all_here = not awaited(
                await state.membership.node_map(), [node.member.id for node in node_map if node.up]
            )
            if (all_here and state.registry.kept_by_nodes) or clock() >= deadline:
                return await state.membership.node_map()
            await asyncio.sleep(MEMBERS_WAIT_S / 10)

    async def _recall_witnesses(self) -> None:
        nodes = (await self._state.membership.node_map()).nodes
        members = [nodes[node_id].member for node_id in self.scan.witnesses if node_id in nodes]
        self._witnesses = Witnesses(self._state, members)
        self._witnesses.files_read = self.scan.files_read

    async def _merge_all(self) -> None:
        """Carry the present stage through to the last version."""
        everything = self.scan.stage == "versions"
        async with aclosing(
            self._witnesses.by_version(self.scan.after, everything=everything)
        ) as listing:
            while batch := await _next_batch(listing):
                merge = await self._new_merge()
                await for_each(
                    batch, merge.settle if everything else merge.note_seal, VERSIONS_AT_ONCE
                )
                await self._save(after=batch[-1].version, found=merge.added_to(self.scan.found))
        await self._save()

    async def _new_merge(self) -> Merge:
        """Also notes if this batch must leave undone what the scan as a whole is meant to do."""
        state, whole = self._state, self._witnesses.whole
        if not self._catching_up:  # A sound catalog keeps its last room for deletes.
            await state.catalog.engine.require_room()
        node_map = await state.membership.node_map()
        everyone_heard = not awaited(node_map, whole)
        certain = is_certain(state.descriptor, node_map, whole, self.scan.blank)
        if (self.scan.discard_unsealed and not everyone_heard) or not (
            certain or self.scan.doubtful
        ):
            discard_unsealed = self.scan.discard_unsealed and everyone_heard
            await self._save(
                discard_unsealed=discard_unsealed, doubtful=self.scan.doubtful or not certain
            )
        return Merge(
            state,
            self._witnesses,
            began_at=self.scan.began_at,
            certain=certain,
            everyone_heard=everyone_heard,
            discard_unsealed=self.scan.discard_unsealed,
        )

    async def _abandon(self, failure: str) -> None:
        """End a scan of a sound catalog that cannot go on, so that gc is no longer held back."""
        await self._forget_notes()
        await self._change(lambda _: schema.Recovery(ended_at=wall_clock.now(), failure=failure))

    async def _forget_notes(self) -> None:
        for table in (schema.LATEST, schema.REWRITTEN, schema.SUCCESSORS):
            await self._state.catalog.clear(table, "")

    async def _finish(self, node_map: NodeMap, read: set[str], catching_up: bool) -> None:
        state, scan = self._state, self.scan
        certain = is_certain(state.descriptor, node_map, read, scan.blank)
        latecomers = awaited(node_map, {*read, *scan.dropped})
        # Retiring a node halfway through makes the rest of a scan certain, but not its first half.
        redo = certain and scan.doubtful and not self._serving
        again = redo or (catching_up and any(node.up for node in latecomers))

        async def attempt(transaction: Transaction) -> None:
            recovery = await self._own_record(transaction)
            finished = schema.Recovery(
                catching_up=catching_up,
                read=tuple(sorted(read)),
                credentials_current=recovery.credentials_current or certain,
                scan=schema.Scan(scan.discard_unsealed) if again else None,
                found=replace(
                    scan.found,
                    objects_restored=recovery.found.objects_restored + scan.found.objects_restored,
                    versions_ended=recovery.found.versions_ended + scan.found.versions_ended,
                ),
                discarded=scan.discard_unsealed and not awaited(node_map, scan.witnesses),
                ended_at=wall_clock.now(),
            )
            transaction.put(schema.RECOVERY, "", finished)
            if certain and not redo and not self._serving:
                await install(transaction, state.store.charter, "serving")

        await transact_unless_replaced(state, attempt)
        log.info("The rebuild has read %d nodes", len(scan.witnesses))

    async def _show_life(self) -> None:
        with suppress(DecastoreError):  # The next batch's save meets the same error, and raises.
            await self._save()

    async def _save(self, **changes: object) -> None:
        """Store the scan with these changes, and without the witnesses that have failed."""
        async with self._saving:
            scan = replace(self.scan, saves=self.scan.saves + 1, **changes)
            whole = self._witnesses.whole
            scan = replace(
                scan,
                witnesses=tuple(n for n in scan.witnesses if n in whole),
                dropped=(*scan.dropped, *(n for n in scan.witnesses if n not in whole)),
                files_read=self._witnesses.files_read,
            )
            await self._change(lambda recovery: replace(recovery, scan=scan))
            self.scan = scan

    async def _change(self, change: Callable[[schema.Recovery], schema.Recovery]) -> None:
        async def attempt(transaction: Transaction) -> None:
            transaction.put(schema.RECOVERY, "", change(await self._own_record(transaction)))

        await transact_unless_replaced(self._state, attempt)

    async def _own_record(self, transaction: Transaction) -> schema.Recovery:
        recovery = await transaction.get(schema.RECOVERY, "")
        if recovery is None or recovery.scan is None or recovery.scan.runner != self._runner:
            raise Conflict("Another coordinator has taken over the rebuild.")
        return recovery


async def _next_batch(listing: AsyncIterator[Evidence]) -> list[Evidence]:
    batch, shards = [], 0
    async for evidence in listing:
        batch.append(evidence)
        shards += len(evidence.shards)
        if len(batch) == BATCH_VERSIONS or shards > BATCH_SHARDS:
            break
    return batch
