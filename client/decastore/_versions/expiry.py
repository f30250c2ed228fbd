"""Applies the buckets' lifecycle rules.

A rule is applied to a listing, which is out of date by the time that the deletes arrive. So each
delete names what its verdict rests on: the version with its tags, the newer versions that make it
noncurrent, and the settings that hold the rule. The coordinator refuses it if any has changed, and
checks the lock as for any other delete.

A deadline must have passed by this client's clock and by the store's, which does not jump.
"""

import os.path
from collections import Counter
from collections.abc import AsyncGenerator, AsyncIterable, Sequence
from contextlib import aclosing
from dataclasses import dataclass

from decastore._bulk.batching import FATAL
from decastore._bulk.deleter import send_deletions
from decastore._folders.listing import list_buckets
from decastore._session import Session
from decastore._versions.bucket_settings import SettingsCache
from decastore._versions.reading import list_versions
from decastore._versions.results import ExpiryReport
from decastore_protocol.api.batches import Deletion
from decastore_protocol.api.buckets import LIST_MULTIPARTS, ListMultiparts
from decastore_protocol.api.coordinator import ABORT_UPLOAD, AbortUpload, ListObjects
from decastore_protocol.api.versions import READ_CLOCK, ListedVersion
from decastore_protocol.errors import Conflict, DecastoreError, ObjectLocked
from decastore_protocol.formats import lifecycle
from decastore_protocol.formats.lifecycle import Expiry, LifecycleRule
from decastore_protocol.formats.records import Manifest
from decastore_protocol.net.transport import Nothing
from decastore_protocol.runtime import ids, wall_clock

MAX_REASONS = 100


@dataclass(frozen=True)
class Due:
    manifest: Manifest
    permanent: bool
    """False for a current version, which is deleted as a user would delete its key."""
    newer: tuple[Manifest, ...] = ()
    """For a noncurrent version, its key's newest, and the nearest newer one that is to stay."""


async def due_versions(
    listing: AsyncIterable[ListedVersion], rules: Sequence[LifecycleRule], now: float
) -> AsyncGenerator[Due, None]:
    """Goes through a listing once, and holds no more than a few versions of one key."""

    def has_come(expiry: Expiry | None) -> bool:
        return expiry is not None and expiry[0] <= now

    previous: Manifest | None = None
    staying: tuple[Manifest, ...] = ()
    lone_marker: Manifest | None = None
    noncurrent = 0
    async for listed in listing:
        manifest = listed.manifest
        if previous is None or previous.key != manifest.key:
            if lone_marker:
                yield Due(lone_marker, permanent=True)
            # Without its newest version, a key has changed during the listing and is passed over.
            staying, lone_marker, noncurrent = (manifest,) if listed.latest else (), None, 0
            if staying and has_come(lifecycle.current_expiry(rules, manifest)):
                if manifest.marker:
                    lone_marker = manifest
                else:
                    yield Due(manifest, permanent=False)
        elif staying:
            since = max(previous.committed_at, manifest.committed_at)
            if has_come(lifecycle.noncurrent_expiry(rules, manifest, since, noncurrent)):
                yield Due(manifest, permanent=True, newer=staying)
            else:
                staying = (staying[0], manifest)
            lone_marker, noncurrent = None, noncurrent + (not manifest.marker)
        previous = manifest
    if lone_marker:
        yield Due(lone_marker, permanent=True)


class Expiring:
    """One pass over the buckets."""

    def __init__(self, session: Session, *, dry_run: bool) -> None:
        self._session = session
        self._dry_run = dry_run
        self._counts = Counter[str]()
        self._left_undone: list[str] = []

    async def run(self) -> ExpiryReport:
        async for bucket in list_buckets(self._session):
            try:
                await self._apply_rules(bucket.name)
            except FATAL:
                raise
            except DecastoreError as error:
                self._leave(f"Bucket {bucket.name}: {error}")
        counts = self._counts
        return ExpiryReport(
            objects_expired=counts["expired"],
            versions_removed=counts["removed"],
            uploads_aborted=counts["aborted"],
            locked=counts["locked"],
            left_undone=tuple(self._left_undone),
        )

    async def _apply_rules(self, bucket: str) -> None:
        settings, stored = await SettingsCache(self._session).get_with_manifest(bucket)
        if stored is None or not (rules := [rule for rule in settings.lifecycle if rule.enabled]):
            return
        store_time = await self._session.coordinators.call(READ_CLOCK, Nothing())
        now = min(store_time.now, wall_clock.now())
        if any(rule.abort_multipart_days for rule in rules):
            await self._abort_uploads(bucket, rules, now)
        prefix = os.path.commonprefix([rule.prefix for rule in rules])  # noqa: RUF071 (not paths)
        async with (
            aclosing(list_versions(self._session, bucket, prefix)) as listing,
            aclosing(due_versions(listing, rules, now)) as due,
        ):
            if self._dry_run:
                async for each in due:
                    self._count(each, locked=each.permanent and each.manifest.is_locked(now))
            else:
                await self._delete(due, stored)

    async def _delete(self, due: AsyncIterable[Due], settings: Manifest) -> None:
        deletions = ((each, _deletion(each, settings)) async for each in due)
        outcomes = send_deletions(self._session, deletions, bypass_governance=False)
        async with aclosing(outcomes):
            async for each, error in outcomes:
                if error is None or isinstance(error, ObjectLocked):
                    self._count(each, locked=error is not None)
                elif not isinstance(error, Conflict):  # The next pass judges what has changed.
                    self._leave(str(error))

    async def _abort_uploads(self, bucket: str, rules: Sequence[LifecycleRule], now: float) -> None:
        call, request = self._session.coordinators.call, ListMultiparts(ListObjects(bucket))
        while True:
            page = await call(LIST_MULTIPARTS, request)
            for upload in page.uploads:
                expiry = lifecycle.multipart_expiry(rules, upload.key, upload.began_at)
                if expiry and expiry[0] <= now:
                    if not self._dry_run:
                        await call(ABORT_UPLOAD, AbortUpload(upload.version))
                    self._counts["aborted"] += 1
            if not (page.more and page.uploads):
                return
            last = page.uploads[-1]
            request = ListMultiparts(ListObjects(bucket, after=last.key), last.version)

    def _count(self, due: Due, *, locked: bool) -> None:
        self._counts["locked" if locked else "removed" if due.permanent else "expired"] += 1

    def _leave(self, reason: str) -> None:
        if len(self._left_undone) < MAX_REASONS:
            self._left_undone.append(reason)


def _deletion(due: Due, settings: Manifest) -> Deletion:
    manifest = due.manifest
    unchanged = {each.version: each.generation for each in (manifest, *due.newer, settings)}
    request = ids.random_hex(16)
    return Deletion(
        manifest.bucket, manifest.key, manifest.version, request, due.permanent, unchanged
    )
