"""Merges what the nodes know into the catalog, be that empty, old or sound. Safe to repeat.

The first pass reads only seals, and learns the latest version of each key. So the second, which
restores objects, never shows one that had been overwritten.
"""

import asyncio
from collections import Counter

from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.founding import install
from decastore_coordinator.holdings import save_segment, segment_key
from decastore_coordinator.objects import end_version, object_key, tidy_after
from decastore_coordinator.recovery.evidence import Evidence, by_version
from decastore_coordinator.recovery.segments import Sighting, sightings
from decastore_coordinator.roster import Roster
from decastore_coordinator.sequences import advance
from decastore_coordinator.state import State
from decastore_coordinator.uploads import publish
from decastore_protocol import world
from decastore_protocol.catalog_api import RebuildProgress, RebuildStep
from decastore_protocol.errors import Conflict
from decastore_protocol.limits import HEARTBEAT_INTERVAL_S
from decastore_protocol.phrases import named_are
from decastore_protocol.records import Manifest
from decastore_protocol.reports import RebuildReport, Unrecoverable
from decastore_protocol.tasks import for_each

STEP_VERSIONS = 200
STEP_SHARDS = 20_000
AT_ONCE = 16
ROLL_CALL_S = 3 * HEARTBEAT_INTERVAL_S

_TOO_LITTLE = "Too few of its chunks were found. Bring nodes back, and run the rebuild again."


async def step(state: State, request: RebuildStep) -> RebuildProgress:
    if state.store.phase not in ("serving", "lost"):
        raise Conflict(state.obstacle)
    work = _Step(state, request)
    return RebuildProgress(next=await work.run(), found=work.report())


class _Step:
    def __init__(self, state: State, request: RebuildStep) -> None:
        self._state = state
        self._catalog = state.catalog
        self._request = request
        self._began_at = world.now()
        self._counts: Counter[str] = Counter()
        self._incomplete: list[Unrecoverable] = []

    async def run(self) -> RebuildStep | None:
        stage, discard = self._request.stage, self._request.discard_unsealed
        if stage == "finish":
            return await self._finish()
        if stage == "seals" and not self._request.after:
            await asyncio.sleep(
                ROLL_CALL_S
            )  # A new catalog knows only the nodes that it has heard.
            await self._state.membership.probe()
        nodes = self._witnesses(await self._state.membership.roster())
        batch, shards = [], 0
        listing = by_version(
            self._state, nodes, self._request.after, with_shards=stage == "versions"
        )
        async for evidence in listing:
            batch.append(evidence)
            if (
                len(batch) == STEP_VERSIONS
                or (shards := shards + len(evidence.shards)) > STEP_SHARDS
            ):
                break
        await for_each(batch, self._note_seal if stage == "seals" else self._settle, AT_ONCE)
        if batch:
            return RebuildStep(stage, batch[-1].version, discard)
        return RebuildStep("versions" if stage == "seals" else "finish", "", discard)

    def report(self) -> RebuildReport:
        counts = self._counts
        return RebuildReport(
            objects=counts["objects"],
            objects_restored=counts["restored"],
            versions_ended=counts["ended"],
            unsealed_versions=counts["unsealed"],
            unsealed_bytes=counts["unsealed bytes"],
            incomplete=tuple(self._incomplete),
            incomplete_count=len(self._incomplete),
        )

    def _witnesses(self, roster: Roster) -> list[schema.Member]:
        nodes = [node.member for node in roster if node.up]
        silent = [c for c in self._state.shape.clusters if all(node.cluster != c for node in nodes)]
        if len(silent) > 1:
            raise Conflict(
                f"{named_are('Cluster', silent)} without a live node, and a rebuild can do without "
                "one cluster at most. Start their nodes, and run it again."
            )
        down = any(not node.up and node.member.role != "drained" for node in roster)
        if self._request.discard_unsealed and (silent or down):
            raise Conflict("A node that is down may have seals. Start all nodes before discarding.")
        return nodes

    async def _note_seal(self, evidence: Evidence) -> None:
        """Record how late a version its key has had, and end a current one that is earlier."""
        if (manifest := await evidence.manifest(self._state)) is None:
            return
        key = object_key(manifest.bucket, manifest.key)
        outranks = manifest.sequence + evidence.deleted

        async def attempt(transaction: Transaction) -> str | None:
            latest = await transaction.get(schema.LATEST, key) or schema.Clock(0)
            transaction.put(
                schema.LATEST, key, schema.Clock(max(latest.sequence, manifest.sequence))
            )
            await advance(transaction, key, manifest.sequence)
            current = await _current(transaction, key)
            if current is None or current.sequence >= outranks:
                return None
            transaction.delete(schema.OBJECTS, key)
            end_version(transaction, current.version, current.committed_at)
            return current.version

        ended = await self._catalog.transact(attempt)
        self._counts["ended"] += ended is not None
        await tidy_after(self._state, ended)

    async def _settle(self, evidence: Evidence) -> None:
        if await self._catalog.get(schema.ENDED, evidence.version):
            return
        known = await self._catalog.get(schema.MANIFESTS, evidence.version)
        manifest = known or await evidence.manifest(self._state)
        if manifest is None:
            await self._settle_unsealed(evidence)
            return
        latest = await self._catalog.get(schema.LATEST, object_key(manifest.bucket, manifest.key))
        if not known and (evidence.deleted or (latest and latest.sequence > manifest.sequence)):
            await self._end(evidence.version, manifest.committed_at)
            return
        shape = self._state.shape
        profiles = {profile.id: profile for profile in (shape.coded, shape.small)}
        seen = list(sightings(manifest, profiles, evidence.shards))
        if known:
            await for_each(seen, self._place, 1)
            self._counts["objects"] += 1
        elif all(each.arranged() for each in seen):
            await self._restore(manifest, seen)
        else:
            self._incomplete.append(Unrecoverable(manifest.bucket, manifest.key, _TOO_LITTLE))

    async def _settle_unsealed(self, evidence: Evidence) -> None:
        if evidence.deleted:
            await self._end(evidence.version, world.now())
        elif not await self._catalog.get(schema.UPLOADS, evidence.version):
            self._counts["unsealed"] += 1
            self._counts["unsealed bytes"] += sum(entry.size_bytes for _, entry in evidence.shards)
            if self._request.discard_unsealed and not evidence.seals:
                await self._end(evidence.version, None)

    async def _end(self, version: str, committed_at: float | None) -> None:
        ended = schema.Ended(world.now(), committed_at)
        await self._catalog.create(schema.ENDED, version, ended, unless_in=schema.STAGES)
        self._counts["ended"] += 1

    async def _restore(self, manifest: Manifest, seen: list[Sighting]) -> None:
        """As an upload, so that its segments have an owner while they are written."""
        version, key = manifest.version, object_key(manifest.bucket, manifest.key)
        upload = schema.OpenUpload(
            manifest.bucket, manifest.key, world.now() + self._state.settings.upload_lease
        )
        await self._catalog.create(
            schema.UPLOADS, version, upload, (schema.MANIFESTS, schema.ENDED)
        )
        await for_each(seen, self._place, 1)

        async def attempt(transaction: Transaction) -> tuple[bool, str | None]:
            if await transaction.get(schema.UPLOADS, version) is None:
                return False, None
            current = await _current(transaction, key)
            if current is None or current.sequence < manifest.sequence:
                return True, await publish(transaction, manifest)
            transaction.delete(schema.UPLOADS, version)
            end_version(transaction, version, manifest.committed_at)
            return False, version

        restored, ended = await self._catalog.transact(attempt)
        await tidy_after(self._state, ended)
        self._counts.update(["objects", "restored"] * restored)

    async def _place(self, seen: Sighting) -> None:
        """Write a segment that the catalog lacks, or has where less of it was seen."""
        key, sites = segment_key(seen.name), self._state.sites

        async def attempt(transaction: Transaction) -> None:
            old = await transaction.get(schema.SEGMENTS, key)
            known = await sites.placement(old.placement) if old else None
            if (arranged := seen.arranged(known)) is None:
                return
            segment, placement = arranged
            if old and known:
                busy = old.moved_at > self._began_at or await transaction.get(schema.CLAIMS, key)
                unseen, still_unseen = (
                    sum(map(len, seen.unseen(p.nodes))) for p in (known, placement)
                )
                if busy or still_unseen >= unseen:
                    segment, placement = old, known
            await sites.keep(placement)
            save_segment(transaction, old, segment)

        await self._catalog.transact(attempt)

    async def _finish(self) -> RebuildStep | None:
        notes = await self._catalog.page(schema.LATEST, STEP_VERSIONS)
        await for_each(notes, lambda note: self._catalog.delete(schema.LATEST, note[0]), AT_ONCE)
        if notes:
            return self._request

        async def attempt(transaction: Transaction) -> None:
            store = await transaction.get(schema.STORE, "")
            if store and store.phase == "lost":
                install(transaction, store.charter, "serving")

        await self._catalog.transact(attempt)
        return None


async def _current(transaction: Transaction, key: str) -> Manifest | None:
    current = await transaction.get(schema.OBJECTS, key)
    return await transaction.get(schema.MANIFESTS, current.version) if current else None
