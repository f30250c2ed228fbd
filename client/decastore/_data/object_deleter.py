"""Deletes an object by its version, so that a repeated request cannot delete a later one."""

from collections.abc import Callable

from decastore._data.object_reader import ObjectReader
from decastore._session import Session
from decastore_protocol.api import coordinator as api
from decastore_protocol.errors import Conflict
from decastore_protocol.formats.records import Manifest
from decastore_protocol.phrases import quoted
from decastore_protocol.runtime import ids

MAX_ATTEMPTS = 20


async def delete_object(
    session: Session, bucket: str, key: str, check: Callable[[Manifest], None] | None = None
) -> None:
    """Deletes the key's current version, and starts over if a put replaces it meanwhile.

    `check` is called with the version that is about to be deleted, and may raise to keep it.
    """
    for _ in range(MAX_ATTEMPTS):
        manifest = (await ObjectReader.open(session, bucket, key)).manifest
        if check:
            check(manifest)
        try:
            request = api.DeleteObject(bucket, key, manifest.version, ids.random_hex(16))
            await session.coordinators.call(api.DELETE_OBJECT, request)
        except Conflict:
            continue
        return
    raise Conflict(f"{quoted(key)} keeps being overwritten, and was not deleted. Try again.")
