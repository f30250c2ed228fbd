"""Merges what the nodes hold into the catalog, whether that is empty, old or sound.

A scan goes over the nodes twice. The first stage reads only seals and tombstones, and notes for
each key the highest sequence number that it has had. The second reads shards too, and settles each
version: it is restored, or ended because it was deleted or overwritten, or left alone because
nothing shows that it was ever committed. Thanks to the first stage, the second never restores a
version that had been overwritten, even for a moment.

Every step only adds to what the catalog knows, and can be repeated. So a scan can be cut anywhere
and resumed, and another can be run when more nodes have come back.
"""

from collections import Counter
from collections.abc import Awaitable, Callable
from typing import TypeVar

from decastore_coding.decoding.elimination import unsolvable
from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.tables import Reader, Transaction
from decastore_coordinator.objects.commit_records import keeper_positions
from decastore_coordinator.objects.committed import (
    close_upload,
    end_version,
    object_key,
    tidy_after,
)
from decastore_coordinator.objects.sequences import advance
from decastore_coordinator.objects.uploads import publish
from decastore_coordinator.recovery.evidence import Evidence, Witnesses
from decastore_coordinator.recovery.segments import Sighting, sightings
from decastore_coordinator.repair.holdings import drop_segments, save_segment, segment_key
from decastore_coordinator.state import State
from decastore_protocol.api.reports import RebuildReport, Unrecoverable
from decastore_protocol.errors import Unreachable
from decastore_protocol.formats.profiles import code_of
from decastore_protocol.formats.records import Manifest, Placement, Segment
from decastore_protocol.runtime import wall_clock

T = TypeVar("T")

MAX_NAMED_OBJECTS = 100

_TOO_LITTLE = "Too few of its chunks were found. Bring nodes back, and run the rebuild again."


async def transact_unless_replaced(
    state: State, attempt: Callable[[Transaction], Awaitable[T]]
) -> T:
    """A scan takes long, and must not write into a catalog that has been replaced since."""

    async def fenced(transaction: Transaction) -> T:
        if await transaction.get(schema.STORE, "") != state.store:
            raise Unreachable("The catalog has just been replaced.")
        return await attempt(transaction)

    return await state.catalog.transact(fenced)


class Merge:
    """Merges one batch of versions, and counts what it found."""

    def __init__(
        self,
        state: State,
        witnesses: Witnesses,
        *,
        began_at: float,
        certain: bool,
        everyone_heard: bool,
        discard_unsealed: bool,
    ) -> None:
        """With `certain`, every acknowledged put and delete has left its mark on a witness."""
        self._state = state
        self._catalog = state.catalog
        self._witnesses = witnesses
        self._began_at = began_at
        self._certain = certain
        self._everyone_heard = everyone_heard
        self._discard_unsealed = discard_unsealed
        self._serving = state.store.phase == "serving"
        """If so, puts and repairs go on, and the evidence may be older than the catalog."""
        self._counts: Counter[str] = Counter()
        self._incomplete: list[Unrecoverable] = []

    def added_to(self, found: RebuildReport) -> RebuildReport:
        counts = self._counts
        return RebuildReport(
            objects=found.objects + counts["objects"],
            objects_restored=found.objects_restored + counts["restored"],
            versions_ended=found.versions_ended + counts["ended"],
            unsealed_versions=found.unsealed_versions + counts["unsealed"],
            unsealed_bytes=found.unsealed_bytes + counts["unsealed bytes"],
            incomplete=(*found.incomplete, *self._incomplete)[:MAX_NAMED_OBJECTS],
            incomplete_count=found.incomplete_count + len(self._incomplete),
        )

    async def note_seal(self, evidence: Evidence) -> None:
        """The first stage: note the sequence number, and end a current version that it outranks."""
        if (manifest := await self._witnesses.manifest(evidence)) is None:
            return
        key = object_key(manifest.bucket, manifest.key)

        async def attempt(transaction: Transaction) -> str | None:
            latest = await transaction.get(schema.LATEST, key)
            if latest is None or latest.sequence < manifest.sequence:
                transaction.put(schema.LATEST, key, schema.Clock(manifest.sequence))
                await advance(transaction, key, manifest.sequence)
            current = await _current(transaction, key)
            if current is None or current.sequence >= manifest.sequence:
                return None
            transaction.delete(schema.OBJECTS, key)
            end_version(transaction, current.version, current.committed_at)
            return current.version

        ended = await self._transact(attempt)
        if ended:
            self._counts["ended"] += 1
        await tidy_after(self._state, ended)

    async def settle(self, evidence: Evidence) -> None:
        """The second stage: decide what the version is, and make the catalog say so."""
        if await self._catalog.get(schema.ENDED, evidence.version):
            return
        known = await self._catalog.get(schema.MANIFESTS, evidence.version)
        manifest = known or await self._witnesses.manifest(evidence)
        if evidence.deleted:
            await self._end(
                evidence.version, manifest.committed_at if manifest else wall_clock.now()
            )
        elif manifest is None:
            await self._settle_unsealed(evidence)
        elif known and not (evidence.seals or evidence.shards):
            await self._settle_traceless(known)
        elif not known and await self._is_overwritten(manifest):
            await self._end(evidence.version, manifest.committed_at)
        else:
            await self._settle_live(manifest, evidence, in_catalog=known is not None)

    async def _is_overwritten(self, manifest: Manifest) -> bool:
        latest = await self._catalog.get(schema.LATEST, object_key(manifest.bucket, manifest.key))
        return latest is not None and latest.sequence > manifest.sequence

    async def _settle_live(self, manifest: Manifest, evidence: Evidence, in_catalog: bool) -> None:
        shape = self._state.shape
        profiles = {profile.id: profile for profile in (shape.coded, shape.small)}
        seen = list(sightings(manifest, profiles, evidence.shards))
        decodes = all(each.decodes for each in seen)
        # While serving, the version may have been listed halfway through its put.
        recent = in_catalog and self._serving and manifest.committed_at >= self._began_at
        if not decodes and not recent:
            self._incomplete.append(Unrecoverable(manifest.bucket, manifest.key, _TOO_LITTLE))
        else:
            self._counts["objects"] += 1
        if in_catalog:
            await self._place_all(manifest, seen, evidence)
        elif (decodes or not self._everyone_heard) and await self._make_way_for(manifest):
            # The rest may be on the nodes that are awaited. Until then a get must fail as it does
            # for any object with too many nodes down, and not say that there is no such key.
            await self._restore(manifest, seen, evidence)

    async def _make_way_for(self, manifest: Manifest) -> bool:
        """False if a version must wait for a later scan, since it might be ended wrongly now.

        An old catalog can have a version with a higher sequence number of which no seal is left,
        because it was deleted long ago. That one must not end the version that the nodes have.
        """
        current = await _current(self._catalog, object_key(manifest.bucket, manifest.key))
        if self._serving or current is None or current.sequence < manifest.sequence:
            return True
        await self._settle_traceless(current)
        return self._certain

    async def _settle_unsealed(self, evidence: Evidence) -> None:
        if not (evidence.seals or evidence.shards):
            return
        if await self._catalog.get(schema.UPLOADS, evidence.version):
            return
        self._counts["unsealed"] += 1
        self._counts["unsealed bytes"] += sum(entry.size_bytes for _, entry in evidence.shards)
        if self._discard_unsealed and not evidence.seals and self._keepers_heard(evidence):
            await self._end(evidence.version, None)

    def _keepers_heard(self, evidence: Evidence) -> bool:
        """Whether a node that would have the version's seal, if it had one, has been read.

        Nodes of the first release keep no member list, so there may be members that nobody knows
        of. The version's first stripe must then have been found whole.
        """
        if self._state.registry.kept_by_nodes:
            return self._everyone_heard
        shape = self._state.shape
        first = {
            p for _, entry in evidence.shards if not entry.name.stripe for p in entry.positions
        }
        return any(first == set(range(profile.length)) for profile in (shape.coded, shape.small))

    async def _settle_traceless(self, manifest: Manifest) -> None:
        """Forget a version of an old catalog that has since been deleted and collected.

        It is not recorded as ended. If a node that is away has it after all, gc spares it there
        and a later scan restores it.
        """

        async def attempt(transaction: Transaction) -> None:
            key = object_key(manifest.bucket, manifest.key)
            current = await transaction.get(schema.OBJECTS, key)
            if current and current.version == manifest.version:
                transaction.delete(schema.OBJECTS, key)
            transaction.delete(schema.MANIFESTS, manifest.version)

        if self._certain and not self._serving:
            await drop_segments(self._catalog, f"{manifest.version}/")
            await self._transact(attempt)
            self._counts["ended"] += 1

    async def _end(self, version: str, committed_at: float | None) -> None:
        """Record a version as garbage. With no `committed_at`, only if the catalog has no word."""

        async def attempt(transaction: Transaction) -> bool:
            upload = await transaction.get(schema.UPLOADS, version)
            manifest = await transaction.get(schema.MANIFESTS, version)
            ended = await transaction.get(schema.ENDED, version)
            if ended or (committed_at is None and (upload or manifest)):
                return False
            if upload:
                close_upload(transaction, version, upload)
            if manifest:
                transaction.delete(schema.OBJECTS, object_key(manifest.bucket, manifest.key))
            end_version(transaction, version, committed_at)
            return True

        if await self._transact(attempt):
            self._counts["ended"] += 1
            await tidy_after(self._state, version)

    async def _restore(self, manifest: Manifest, seen: list[Sighting], evidence: Evidence) -> None:
        """It passes through an upload, so that its segments have an owner as they are written."""
        version, key = manifest.version, object_key(manifest.bucket, manifest.key)

        async def open_upload(transaction: Transaction) -> None:
            if not any([await transaction.get(stage, version) for stage in schema.STAGES]):
                expires_at = wall_clock.now() + self._state.settings.upload_lease
                upload = schema.OpenUpload(manifest.bucket, manifest.key, expires_at)
                transaction.put(schema.UPLOADS, version, upload)

        async def commit(transaction: Transaction) -> tuple[bool, str | None]:
            if (upload := await transaction.get(schema.UPLOADS, version)) is None:
                return False, None
            close_upload(transaction, version, upload)
            current = await _current(transaction, key)
            if current is None or current.sequence < manifest.sequence:
                return True, await publish(transaction, manifest)
            end_version(transaction, version, manifest.committed_at)
            return False, version

        await self._transact(open_upload)
        await self._place_all(manifest, seen, evidence)
        restored, ended = await self._transact(commit)
        await tidy_after(self._state, ended)
        if restored:
            self._counts["restored"] += 1

    async def _place_all(
        self, manifest: Manifest, seen: list[Sighting], evidence: Evidence
    ) -> None:
        sealed = {node.id for node in evidence.seals}
        for each in seen:
            await self._place(each, sealed if each.name == manifest.first_segment else None)

    async def _place(self, seen: Sighting, sealed: set[str] | None) -> None:
        """Write a segment that the catalog lacks or has wrong.

        For a version's first segment, `sealed` has the ids of the nodes that have its seal.
        """
        key, layouts = segment_key(seen.name), self._state.layouts

        async def attempt(transaction: Transaction) -> None:
            old = await transaction.get(schema.SEGMENTS, key)
            if old is None:
                placement = seen.placement()
                segment = seen.as_segment(placement)
            else:
                known = await layouts.placement(old.placement)
                segment, placement = seen.revised(old, known, self._witnesses.whole)
                if self._serving and (
                    old.moved_at > self._began_at
                    or await transaction.get(schema.CLAIMS, key)
                    or not _improves(seen, old, known, placement)
                ):
                    segment, placement = old, known
            if sealed is not None and not (old and self._serving):
                segment = self._with_unsealed_keepers(segment, seen, placement, sealed)
            await layouts.keep(placement)
            save_segment(transaction, old, segment)

        await self._transact(attempt)

    def _with_unsealed_keepers(
        self, segment: Segment, seen: Sighting, placement: Placement, sealed: set[str]
    ) -> Segment:
        """Mark a chunk as missing on each keeper that lacks its seal. Repair brings both."""
        lacking = self._witnesses.whole - sealed
        missing = [frozenset(stripe.missing) for stripe in segment.stripes]
        missing[0] |= {p for p in keeper_positions(seen.profile) if placement.nodes[p] in lacking}
        if unsolvable(code_of(seen.profile), missing[0]):
            return segment
        return segment.with_missing(missing)

    async def _transact(self, attempt: Callable[[Transaction], Awaitable[T]]) -> T:
        return await transact_unless_replaced(self._state, attempt)


def _improves(seen: Sighting, old: Segment, known: Placement, placement: Placement) -> bool:
    """Whether more chunks were seen on `placement`, or the catalog had too few to decode."""
    before, after = (sum(map(len, seen.unseen(each.nodes))) for each in (known, placement))
    code = code_of(seen.profile)
    return after < before or any(unsolvable(code, frozenset(s.missing)) for s in old.stripes)


async def _current(reader: Reader, key: str) -> Manifest | None:
    current = await reader.get(schema.OBJECTS, key)
    return await reader.get(schema.MANIFESTS, current.version) if current else None
