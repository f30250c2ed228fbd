"""Finds and lists versions. Under a coordinator of the first release, each key has only one."""

from collections.abc import AsyncGenerator

from decastore._session import Session
from decastore_protocol.api import versions as api
from decastore_protocol.api.coordinator import OPEN_EXTENTS, ListObjects, OpenedObject, OpenObject
from decastore_protocol.errors import NeedsUpgrade, NotFound, UnknownRoute
from decastore_protocol.formats.records import NULL_VERSION
from decastore_protocol.limits import MAX_KEY_BYTES, check_bucket, check_key, check_prefix
from decastore_protocol.phrases import quoted


async def open_version(session: Session, request: api.OpenVersion) -> OpenedObject:
    """Raises NotFound if there is no such version. A delete marker is returned like any other."""
    check_bucket(request.bucket)
    check_key(request.key)
    version = request.version
    try:
        if version is None or (version.isascii() and len(version) <= MAX_KEY_BYTES):
            return await session.coordinators.call(api.OPEN_VERSION, request)
    except UnknownRoute:
        current = OpenObject(request.bucket, request.key, request.offset)
        opened = await session.coordinators.call(OPEN_EXTENTS, current)
        if version in (None, NULL_VERSION, opened.manifest.version):
            return opened
    raise NotFound(f"There is no such version of {quoted(request.key)}.")


async def list_versions(
    session: Session, bucket: str, prefix: str, after: str = ""
) -> AsyncGenerator[api.ListedVersion, None]:
    """Yields versions and markers by key, the newest of each key first."""
    check_bucket(bucket)
    check_prefix(prefix)
    request = api.ListVersions(ListObjects(bucket, prefix, after))
    while True:
        try:
            page = await session.coordinators.call(api.LIST_VERSIONS, request)
        except UnknownRoute:
            raise NeedsUpgrade.to("list versions") from None
        for each in page.versions:
            yield each
        if not page.more:
            return
        last = page.versions[-1].manifest
        request = api.ListVersions(ListObjects(bucket, prefix, last.key), "", last.sequence)
