"""Deletes an object by its version, so that a repeated request cannot delete a later one.

Deletes that overlap share a request, and so their transactions and tombstones do.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from decastore._data.group_commit import Member
from decastore._data.object_reader import ObjectReader
from decastore._session import Session
from decastore_protocol.api import coordinator as api
from decastore_protocol.api.batches import DELETE_OBJECTS, DeleteObjects
from decastore_protocol.errors import Conflict, UnknownRoute
from decastore_protocol.formats.encoding import encode
from decastore_protocol.formats.records import Manifest
from decastore_protocol.net.transport import Nothing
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
        request = api.DeleteObject(bucket, key, manifest.version, ids.random_hex(16))
        member = Member(request, 0, len(encode(request)), partial(_delete_group, session))
        alone = partial(session.coordinators.call, api.DELETE_OBJECT, request)
        try:
            await session.deletes.write(member, alone)
        except Conflict:
            continue
        return
    raise Conflict(f"{quoted(key)} keeps being overwritten, and was not deleted. Try again.")


async def _delete_group(
    session: Session, group: Sequence[Member[api.DeleteObject, Nothing]]
) -> None:
    with suppress(UnknownRoute):  # A coordinator of the first release. Each then goes alone.
        request = DeleteObjects(tuple(member.item for member in group))
        reply = await session.coordinators.call(DELETE_OBJECTS, request)
        for member, refusal in zip(group, reply.refusals, strict=True):
            member.settle(refusal.as_error() if refusal else Nothing())
