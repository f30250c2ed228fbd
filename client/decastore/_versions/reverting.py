"""Brings the keys under a prefix back to how they were at a given time.

It only adds versions: a copy of the one that was current then, or a delete marker if there was
none. So nothing is lost, it works on locked versions, and it can itself be reverted.
"""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass

from decastore._bulk.batching import batches
from decastore._bulk.copier import Copy, copy_objects
from decastore._bulk.deleter import BATCH_OBJECTS, delete_objects
from decastore._folders.scope import Scope
from decastore._folders.tally import Tally
from decastore._session import Session
from decastore._versions.bucket_settings import SettingsCache
from decastore._versions.prefixes import versions_in
from decastore_protocol.errors import Conflict, DecastoreError
from decastore_protocol.formats.records import Manifest


@dataclass
class _Key:
    now: Manifest | None
    """The current version, or None if a marker hides the key."""
    then: Manifest | None = None
    """The newest version or marker that is no later than the time."""

    @property
    def wanted(self) -> Manifest | None:
        return None if self.then is None or self.then.marker else self.then


async def revert(session: Session, scope: Scope, at: float, tally: Tally, *, dry_run: bool) -> None:
    if (await SettingsCache(session).get(scope.bucket)).rules.versioning != "enabled":
        raise Conflict(
            f"Bucket {scope.bucket} does not have versioning enabled, so a revert would destroy "
            f"what it replaces. Run: decastore bucket set {scope.bucket} --versioning on"
        )
    changed = _changed_keys(session, scope, at, tally)
    async with aclosing(changed), aclosing(batches(changed, _weight, [BATCH_OBJECTS])) as runs:
        async for run in runs:
            restored = [key.wanted for key in run if key.wanted]
            hidden = [key.now for key in run if key.now and not key.wanted]
            await _restore(session, restored, tally, dry_run=dry_run)
            await _hide(session, hidden, tally, dry_run=dry_run)


async def _changed_keys(
    session: Session, scope: Scope, at: float, tally: Tally
) -> AsyncGenerator[_Key, None]:
    async with aclosing(_keys(session, scope, at)) as keys:
        async for key in keys:
            if _appearance(key.now) != _appearance(key.wanted):
                yield key
            elif key.now:
                tally.unchanged += 1


async def _keys(session: Session, scope: Scope, at: float) -> AsyncGenerator[_Key, None]:
    name, key = None, _Key(None)
    async with aclosing(versions_in(session, scope)) as listing:
        async for manifest in listing:
            if manifest.key != name:
                yield key
                name, key = manifest.key, _Key(None if manifest.marker else manifest)
            if key.then is None and manifest.committed_at <= at:
                key.then = manifest
    yield key


def _appearance(manifest: Manifest | None) -> object:
    """What is the same for a version and its copy, so that a second revert adds nothing."""
    return manifest and (manifest.content, manifest.metadata, manifest.attributes)


def _weight(_: _Key) -> list[int]:
    return [1]


async def _restore(session: Session, run: list[Manifest], tally: Tally, *, dry_run: bool) -> None:
    async def copies() -> AsyncGenerator[Copy, None]:
        for each in run:
            if dry_run:
                tally.done("restore", each.key, each.size_bytes)
            else:
                yield Copy(each, each.bucket, each.key, restores=True)

    async with aclosing(copy_objects(session, copies())) as outcomes:
        async for copy, outcome in outcomes:
            if isinstance(outcome, DecastoreError):
                tally.fail(copy.key, outcome)
            else:
                tally.done("restore", copy.key, outcome.size)


async def _hide(session: Session, run: list[Manifest], tally: Tally, *, dry_run: bool) -> None:
    sizes = {each.key: each.size_bytes for each in run}

    async def versions() -> AsyncGenerator[tuple[str, str, str], None]:
        for each in run:
            if dry_run:
                tally.done("delete", each.key, each.size_bytes)
            else:
                yield each.bucket, each.key, each.version

    async with aclosing(delete_objects(session, versions())) as outcomes:
        async for (_, key, _), error in outcomes:
            if error:
                tally.fail(key, error)
            else:
                tally.done("delete", key, sizes[key])
