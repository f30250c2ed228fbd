"""Merges what the nodes hold into the catalog, whether that is empty, old or sound.

A scan goes over the nodes twice. The first stage reads only seals and tombstones, and notes for
each key the highest sequence number that a null version of it has had. Only those overwrite each
other: a version with an id ends only by its own tombstone. The second reads shards too, and settles
each version: it is restored, or ended because it was deleted or overwritten, or left alone because
nothing shows that it was ever committed. Thanks to the first stage, the second never restores a
version that had been overwritten, even for a moment.

The first stage also notes the blobs that seals name. A blob has no seal under its own id, and would
otherwise look like an upload that was never committed. It is settled along with each version
that uses it.

Every step only adds to what the catalog knows, and can be repeated. So a scan can be cut anywhere
and resumed, and another can be run when more nodes have come back.
"""

from collections import Counter
from collections.abc import Awaitable, Callable, Collection, Iterable
from typing import TypeVar

from msgspec.structs import replace

from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.tables import Reader, Transaction
from decastore_coordinator.objects import blobs
from decastore_coordinator.objects.committed import (
    close_upload,
    end_committed,
    end_version,
    object_key,
    tidy_after,
)
from decastore_coordinator.objects.publishing import publish
from decastore_coordinator.objects.sequences import raise_to
from decastore_coordinator.objects.unsealed import last_successor
from decastore_coordinator.packs import queues
from decastore_coordinator.recovery.evidence import Evidence, Witnesses
from decastore_coordinator.recovery.fence import transact_unless_replaced
from decastore_coordinator.recovery.generations import Found, best_generation
from decastore_coordinator.recovery.locks import uphold_lock
from decastore_coordinator.recovery.placed_segments import place_segments
from decastore_coordinator.repair.holdings import drop_segments, reindex_blob
from decastore_coordinator.state import State
from decastore_coordinator.versions import history
from decastore_protocol.api.reports import RebuildReport, Unrecoverable
from decastore_protocol.formats.bucket_settings import SETTINGS_BUCKET
from decastore_protocol.formats.records import Manifest, Seal
from decastore_protocol.runtime import wall_clock

T = TypeVar("T")

MAX_NAMED_OBJECTS = 100

_TOO_LITTLE = "Too few of its chunks were found. Bring nodes back, and run the rebuild again."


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
        self._had_heard_everyone = everyone_heard
        self._whole_at_start = set(witnesses.whole)
        self._discard_unsealed = discard_unsealed
        self._serving = state.store.phase == "serving"
        """If so, puts and repairs go on, and the evidence may be older than the catalog."""
        self._counts: Counter[str] = Counter()
        self._incomplete: list[Unrecoverable] = []

    @property
    def _everyone_heard(self) -> bool:
        """Blobs are looked for during the batch, and a witness may fail by then."""
        return self._had_heard_everyone and self._witnesses.whole == self._whole_at_start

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
        """The first stage: note the sequence number, and end a null version that it outranks."""
        seals = await self._witnesses.seals(evidence, every=self._state.descriptor.format > 1)
        if not (manifests := [seal.manifest for seal in seals.values()]):
            return
        if not (self._serving or evidence.deleted):
            await uphold_lock(self._state, manifests)
        manifest, named = manifests[0], _named_blobs(seals.values())
        key = object_key(manifest.bucket, manifest.key)
        # A change of tags gives a new generation too, though it names no other blob.
        changed = bool(named) or any(each.generation for each in manifests)
        # Had the successor been deleted and collected, gc would have buried this version first.
        successor = await last_successor(self._catalog, evidence.version)

        async def attempt(transaction: Transaction) -> Manifest | None:
            if successor != evidence.version and not evidence.deleted:
                transaction.put(schema.SUCCESSORS, successor, schema.Mark())
            for name in (*named, evidence.version) if changed else ():
                transaction.put(schema.REWRITTEN, name, schema.Mark())
            await raise_to(transaction, key, manifest.sequence)
            if manifest.versioned:
                return None
            latest = await transaction.get(schema.LATEST, key)
            if latest is None or latest.sequence < manifest.sequence:
                transaction.put(schema.LATEST, key, schema.Clock(manifest.sequence))
            null = await history.null_version(transaction, key)
            if null is None or null.sequence >= manifest.sequence:
                return None
            await history.end(transaction, null)
            return null

        if ended := await self._transact(attempt):
            self._counts["ended"] += 1
            await tidy_after(self._state, ended.blobs)

    async def settle(self, evidence: Evidence) -> None:
        """The second stage: decide what the version is, and make the catalog say so."""
        version, catalog = evidence.version, self._catalog
        rewritten = bool(await catalog.get(schema.REWRITTEN, version))
        ended = await catalog.get(schema.ENDED, version)
        known = None if ended else await catalog.get(schema.MANIFESTS, version)
        seals = {}
        if rewritten or not (ended or known):
            seals = await self._witnesses.seals(evidence, every=rewritten)
        manifest = known or next((seal.manifest for seal in seals.values()), None)
        if ended:
            pass
        elif evidence.deleted:
            await self._end(version, manifest.committed_at if manifest else wall_clock.now())
        elif manifest is None:
            if evidence.seals or not rewritten:  # Or else it is a blob that some seal names.
                await self._settle_unsealed(evidence)
        elif not known and await self._is_overwritten(manifest):
            await self._end(version, manifest.committed_at)
        else:
            found = await best_generation(self._state, self._witnesses, evidence, seals, known)
            if known and not (evidence.seals or await self._is_live_unsealed(found, known)):
                await self._settle_traceless(known)
            elif known or not await self._is_left_over(evidence, found.manifest):
                await self._settle_live(found, known)
        if rewritten or (known and not known.in_own_blob):
            await self._note_left_blobs(evidence, seals.values())

    async def _is_live_unsealed(self, found: Found, known: Manifest) -> bool:
        """Whether a version without seals is live all the same.

        Its shards show that, unless it shares them: they then stay when it is deleted.
        """
        if self._serving or not found.has_shards:
            return found.has_shards
        if await self._catalog.get(schema.SUCCESSORS, known.version):
            return True
        if known.packed or known.origin:
            return False
        return not any(await self._catalog.get_many(schema.REWRITTEN, known.blobs))

    async def _is_left_over(self, evidence: Evidence, manifest: Manifest) -> bool:
        """Whether the only seals are spare ones on drained nodes, which gc does not wait for.

        The version was then deleted, though a blob that it shared may still be whole.
        """
        drained = all(node.role == "drained" for node in evidence.seals)
        return drained and await self._may_share(manifest)

    async def _may_share(self, manifest: Manifest) -> bool:
        marked = await self._catalog.get(schema.REWRITTEN, manifest.version)
        return bool(marked) or not manifest.in_own_blob

    async def _is_overwritten(self, manifest: Manifest) -> bool:
        latest = await self._catalog.get(schema.LATEST, object_key(manifest.bucket, manifest.key))
        return not manifest.versioned and latest is not None and latest.sequence > manifest.sequence

    async def _settle_live(self, found: Found, known: Manifest | None) -> None:
        manifest = found.manifest
        # While serving, the version may have been listed halfway through its put.
        recent = known and self._serving and manifest.committed_at >= self._began_at
        if not found.decodes and not recent:
            self._incomplete.append(Unrecoverable(manifest.bucket, manifest.key, _TOO_LITTLE))
        elif _is_object(manifest):
            self._counts["objects"] += 1
        if found.outranked_by and self._everyone_heard:  # Its seals must replace the useless ones.
            manifest = replace(manifest, generation=found.outranked_by + 1)
        if manifest == known:
            await self._place(found)
        elif known or (
            await self._is_worth_restoring(found) and await self._make_way_for(manifest)
        ):
            await self._restore(manifest, found, known)

    async def _is_worth_restoring(self, found: Found) -> bool:
        """A version that does not decode is restored in two cases.

        The rest may be on nodes that are awaited. Until then a get must fail as it does for any
        object with too many nodes down, and not say that there is no such key. And if it shares its
        blob, another user's tombstone would otherwise have gc free what is left.
        """
        if found.decodes or not self._everyone_heard:
            return True
        return found.has_shards and await self._may_share(found.manifest)

    async def _make_way_for(self, manifest: Manifest) -> bool:
        """False if a version must wait for a later scan, since it might be ended wrongly now.

        An old catalog can have a version with a higher sequence number of which no seal is left,
        because it was deleted long ago. That one must not end the version that the nodes have.
        """
        if self._serving or (later := await _later_null(self._catalog, manifest)) is None:
            return True
        await self._settle_traceless(later)
        return self._certain

    async def _settle_unsealed(self, evidence: Evidence) -> None:
        blob, catalog = evidence.version, self._catalog
        if not (evidence.seals or evidence.shards):
            return
        if await blobs.owner_of(catalog, blob) or await catalog.get(schema.RELEASED, blob):
            return
        self._counts["unsealed"] += 1
        self._counts["unsealed bytes"] += sum(entry.size_bytes for _, entry in evidence.shards)
        if self._discard_unsealed and not evidence.seals and self._keepers_heard(evidence):
            await self._end(blob, None)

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
            await history.remove(transaction, manifest)
            blobs.remove_manifest(transaction, manifest)

        if self._certain and not self._serving:
            for blob in manifest.blobs:
                if not await self._is_shared(blob, manifest):
                    await drop_segments(self._catalog, f"{blob}/")
            await self._transact(attempt)
            await tidy_after(self._state, manifest.blobs)
            self._counts["ended"] += 1

    async def _is_shared(self, blob: str, user: Manifest) -> bool:
        """Whether a seal or the catalog shows that another version uses the blob."""
        if await self._catalog.get(schema.REWRITTEN, blob):
            return True
        async for users in blobs.users_of(self._catalog, blob):
            if any(each.version != user.version for each in users):
                return True
        return False

    async def _end(self, version: str, committed_at: float | None) -> None:
        """Record a version as garbage. With no `committed_at`, only if the catalog has no word."""

        async def attempt(transaction: Transaction) -> tuple[str, ...]:
            upload = await transaction.get(schema.UPLOADS, version)
            manifest = await transaction.get(schema.MANIFESTS, version)
            ended = await transaction.get(schema.ENDED, version)
            if ended or (committed_at is None and (upload or manifest)):
                return ()
            if upload:
                close_upload(transaction, version, upload)
            if manifest is None:
                end_version(transaction, version, committed_at)
                return (version,)
            await history.end(transaction, manifest)
            return manifest.blobs

        if unused := await self._transact(attempt):
            self._counts["ended"] += 1
            await tidy_after(self._state, unused)

    async def _restore(self, manifest: Manifest, found: Found, known: Manifest | None) -> None:
        """Gives the catalog a version that it lacks, or a later generation of one that is `known`.

        Its segments are written first, so that no reader finds the manifest without them. Until the
        manifest is there they have no owner, and a repair may take them out of the holdings index.
        So they are entered again afterwards.
        """
        version = manifest.version

        async def commit(transaction: Transaction) -> tuple[bool, Iterable[str]]:
            stored = await transaction.get(schema.MANIFESTS, version)
            if stored != known or await transaction.get(schema.ENDED, version):
                return False, manifest.blobs
            for blob in dict.fromkeys((version, *manifest.blobs)):
                await _note_committed(transaction, blob)
            if manifest.packed:  # Whatever it has lost was recorded only in the catalog.
                queues.note_thinned(transaction, manifest.blobs[0], self._began_at)
            if known:
                blobs.save_manifest(transaction, known, manifest)
                return False, known.blobs
            if await _later_null(transaction, manifest) is None:
                replaced = await publish(transaction, manifest)
                return True, replaced.blobs if replaced else ()
            end_committed(transaction, manifest)
            return False, manifest.blobs

        await self._place(found)
        restored, left = await self._transact(commit)
        for blob in manifest.blobs:
            await reindex_blob(self._catalog, blob)
        await tidy_after(self._state, left)
        self._counts["restored"] += int(restored and _is_object(manifest))

    async def _note_left_blobs(self, evidence: Evidence, seals: Collection[Seal]) -> None:
        """Has gc free the blobs of a version's earlier generations, or of all if it has ended."""
        version, manifests = evidence.version, [seal.manifest for seal in seals]

        async def attempt(transaction: Transaction) -> None:
            if live := await transaction.get(schema.MANIFESTS, version):
                earlier = [each for each in manifests if each.generation < live.generation]
                left = {blob for each in earlier for blob in each.blobs}
                left.update(filter(None, [live.origin, version if evidence.shards else None]))
                left.difference_update(live.blobs)
            elif await transaction.get(schema.ENDED, version):
                left = _named_blobs(seals)
            else:
                return
            for blob in sorted(left):
                blobs.supersede(transaction, version, blob)

        await self._transact(attempt)

    async def _place(self, found: Found) -> None:
        await place_segments(self._state, found, self._witnesses.whole, self._began_at)

    async def _transact(self, attempt: Callable[[Transaction], Awaitable[T]]) -> T:
        return await transact_unless_replaced(self._state, attempt)


def _is_object(manifest: Manifest) -> bool:
    """Whether a report counts it."""
    return manifest.bucket != SETTINGS_BUCKET and not manifest.marker


async def _later_null(reader: Reader, manifest: Manifest) -> Manifest | None:
    """If this is a null version, the catalog's null version of that key if it is a later one."""
    if manifest.versioned:
        return None
    null = await history.null_version(reader, object_key(manifest.bucket, manifest.key))
    return null if null and null.sequence >= manifest.sequence else None


async def _note_committed(transaction: Transaction, blob: str) -> None:
    """An old catalog may have an upload as open or given up that a seal proves was finished."""
    if upload := await transaction.get(schema.UPLOADS, blob):
        close_upload(transaction, blob, upload)
    ended = await transaction.get(schema.ENDED, blob)
    if ended and ended.committed_at is None:
        transaction.delete(schema.ENDED, blob)


def _named_blobs(seals: Iterable[Seal]) -> set[str]:
    """The blobs that these seals name besides their version's own."""
    manifests = [seal.manifest for seal in seals if not seal.manifest.in_own_blob]
    return {blob for each in manifests for blob in (*each.blobs, each.origin) if blob}
