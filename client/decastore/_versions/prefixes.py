"""Lists and removes all the versions under a prefix."""

from collections.abc import AsyncGenerator
from contextlib import aclosing

from decastore._bulk.deleter import send_deletions
from decastore._folders.scope import Scope
from decastore._folders.tally import Tally
from decastore._session import Session
from decastore._versions.reading import list_versions
from decastore_protocol.api.batches import Deletion
from decastore_protocol.errors import Conflict
from decastore_protocol.formats.records import Manifest
from decastore_protocol.runtime import ids, wall_clock


async def versions_in(session: Session, scope: Scope) -> AsyncGenerator[Manifest, None]:
    """Yields the versions under a folder, and those of the key that was given as its name.

    Raises NotFound if there are none.
    """
    found = False
    async with aclosing(list_versions(session, scope.bucket, scope.named)) as listing:
        async for listed in listing:
            key = listed.manifest.key
            if key == scope.named or key.startswith(scope.prefix):
                found = True
                if not scope.excludes(key):
                    yield listed.manifest
    if not found:
        raise scope.nothing_there()


async def delete_versions(
    session: Session, scope: Scope, tally: Tally, *, bypass_governance: bool, dry_run: bool
) -> None:
    """A key's newest version goes last, so that a cut does not bring an earlier one to light.

    For the same reason, a marker stays in front of a version that is locked.
    """

    now = wall_clock.now()

    async def oldest_before_newest() -> AsyncGenerator[Manifest, None]:
        key, last = None, list[Manifest]()
        async with aclosing(versions_in(session, scope)) as listing:
            async for manifest in listing:
                if manifest.key != key:
                    for newest in last:
                        yield newest
                    key, last = manifest.key, [manifest]
                    continue
                yield manifest
                if last and last[0].marker and manifest.is_locked(now, bypass=bypass_governance):
                    tally.skip(last.pop().key, "its delete marker hides a locked version")
        for newest in last:
            yield newest

    async with aclosing(oldest_before_newest()) as manifests:
        if dry_run:
            async for manifest in manifests:
                tally.done("delete", manifest.key, manifest.size_bytes)
            return
        deletions = (
            (each, Deletion(each.bucket, each.key, each.version, ids.random_hex(16), True))
            async for each in manifests
        )
        outcomes = send_deletions(session, deletions, bypass_governance=bypass_governance)
        async with aclosing(outcomes):
            async for manifest, error in outcomes:
                if error is None:
                    tally.done("delete", manifest.key, manifest.size_bytes)
                elif not isinstance(error, Conflict):  # Another client has just removed it.
                    tally.fail(manifest.key, error)
