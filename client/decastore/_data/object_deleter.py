"""Deletes an object by its version, so that a repeated request cannot delete a later one.

Deletes that overlap share a request, and so their transactions and tombstones do.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from decastore._data.group_commit import Member
from decastore._session import Session
from decastore._versions.reading import open_version
from decastore_protocol.api import batches as api
from decastore_protocol.api.coordinator import DELETE_OBJECT, DeleteObject
from decastore_protocol.api.versions import OpenVersion
from decastore_protocol.errors import Conflict, NotFound, UnknownRoute
from decastore_protocol.formats.encoding import encode
from decastore_protocol.formats.records import Manifest
from decastore_protocol.phrases import quoted
from decastore_protocol.runtime import ids

MAX_ATTEMPTS = 20


@dataclass(frozen=True)
class Deleted:
    version: Manifest | None
    """The version that was removed, or hidden behind a marker."""
    marker_id: str | None
    """The S3 name of the marker that was added, if one was."""


async def delete_object(
    session: Session,
    bucket: str,
    key: str,
    check: Callable[[Manifest], None] | None = None,
    *,
    version: str | None = None,
    bypass_governance: bool = False,
) -> Deleted:
    """Deletes the key, or one `version` for good. Starts over if that is replaced meanwhile.

    `check` is called with the version that is about to be deleted, and may raise to keep it.
    """
    for _ in range(MAX_ATTEMPTS):
        manifest = (await open_version(session, OpenVersion(bucket, key, version))).manifest
        if manifest.marker and version is None:
            raise NotFound(
                f"{quoted(key)} has been deleted. See its versions with: decastore ls --versions"
            )
        if check:
            check(manifest)
        request = api.Deletion(
            bucket, key, manifest.version, ids.random_hex(16), permanent=version is not None
        )
        with suppress(Conflict):
            return Deleted(manifest, await _send(session, request, bypass_governance))
    raise Conflict(f"{quoted(key)} keeps being overwritten, and was not deleted. Try again.")


async def add_marker(session: Session, bucket: str, key: str) -> Deleted:
    """Adds a delete marker whatever the key has, if the bucket has versioning."""
    request = api.Deletion(bucket, key, None, ids.random_hex(16))
    return Deleted(None, await _send(session, request, bypass_governance=False))


async def _send(session: Session, request: api.Deletion, bypass_governance: bool) -> str | None:
    """Returns the name of the marker, if the delete has added one."""
    alone = partial(_delete_alone, session, request, bypass_governance)
    if bypass_governance:
        return await alone() or None
    member = Member(request, 0, len(encode(request)), partial(_delete_group, session))
    return await session.deletes.write(member, alone) or None


async def _delete_alone(session: Session, request: api.Deletion, bypass_governance: bool) -> str:
    call = api.DELETE_GOVERNED if bypass_governance else api.DELETE_OBJECTS
    try:
        reply = await session.coordinators.call(call, api.DeleteObjects((request,)))
    except UnknownRoute:  # A coordinator of the first release, where a key has only one version.
        if request.version:
            only = DeleteObject(request.bucket, request.key, request.version, request.request)
            await session.coordinators.call(DELETE_OBJECT, only)
        return ""
    if refusal := reply.refusals[0]:
        raise refusal.as_error()
    return reply.markers[0] or ""


async def _delete_group(session: Session, group: Sequence[Member[api.Deletion, str]]) -> None:
    with suppress(UnknownRoute):  # A coordinator of the first release. Each then goes alone.
        request = api.DeleteObjects(tuple(member.item for member in group))
        reply = await session.coordinators.call(api.DELETE_OBJECTS, request)
        for member, refusal, marker in zip(group, reply.refusals, reply.markers, strict=True):
            member.settle(refusal.as_error() if refusal else marker or "")
