"""Deletes all the objects under a prefix."""

from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress

from decastore._bulk.deleter import delete_objects
from decastore._data.object_deleter import delete_object
from decastore._folders.listing import list_objects
from decastore._folders.scope import Scope
from decastore._folders.tally import Tally
from decastore._session import Session
from decastore_protocol.errors import Conflict, DecastoreError, NotFound


async def delete_all(session: Session, scope: Scope, tally: Tally, *, dry_run: bool) -> None:
    sizes: dict[str, int] = {}

    async def versions() -> AsyncGenerator[tuple[str, str, str], None]:
        found = None
        async for found in list_objects(session, scope.bucket, scope.prefix):
            if scope.excludes(found.key):
                continue
            if dry_run:
                tally.done("delete", found.key, found.size)
            else:
                sizes[found.key] = found.size
                yield scope.bucket, found.key, found.version
        if found is None:
            raise scope.nothing_there()

    async with aclosing(versions()) as listed, aclosing(delete_objects(session, listed)) as results:
        async for (bucket, key, _), error in results:
            size_bytes = sizes.pop(key)
            try:
                if isinstance(error, Conflict):  # It was overwritten, and the new version goes too.
                    with suppress(NotFound):  # Or another client has just deleted it.
                        await delete_object(session, bucket, key)
                elif error:
                    raise error
            except DecastoreError as failure:
                tally.fail(key, failure)
            else:
                tally.done("delete", key, size_bytes)
