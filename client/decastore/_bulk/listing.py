"""Lists objects with their manifests, which saves a call for each that is then read or compared."""

from collections.abc import AsyncGenerator
from contextlib import suppress

from decastore._bulk.batching import DEFAULT_JOBS
from decastore._session import Session
from decastore_protocol.api import coordinator as api
from decastore_protocol.api.batches import LIST_MANIFESTS, ManifestPage
from decastore_protocol.errors import NotFound, UnknownRoute
from decastore_protocol.limits import check_bucket, check_prefix
from decastore_protocol.runtime.tasks import for_each


async def list_manifests(
    session: Session, bucket: str, prefix: str
) -> AsyncGenerator[api.OpenedObject, None]:
    """Yields the objects whose keys begin with `prefix`, in the order of their keys."""
    check_bucket(bucket)
    check_prefix(prefix)
    after: str | None = ""
    while after is not None:
        request = api.ListObjects(bucket, prefix, after)
        try:
            page = await session.coordinators.call(LIST_MANIFESTS, request)
        except UnknownRoute:  # A coordinator of the first release.
            page = await _open_each(session, request)
        for manifest in page.manifests:
            yield api.OpenedObject(manifest, page.profiles, None)
        after = page.next


async def _open_each(session: Session, request: api.ListObjects) -> ManifestPage:
    page = await session.coordinators.call(api.LIST_OBJECTS, request)
    keys, opened = [each.key for each in page.objects], dict[str, api.OpenedObject]()

    async def open_one(key: str) -> None:
        with suppress(NotFound):  # It has just been deleted.
            question = api.OpenObject(request.bucket, key)
            opened[key] = await session.coordinators.call(api.OPEN_EXTENTS, question)

    await for_each(keys, open_one, DEFAULT_JOBS)
    return ManifestPage(
        manifests=tuple(opened[key].manifest for key in keys if key in opened),
        profiles={name: each for found in opened.values() for name, each in found.profiles.items()},
        next=keys[-1] if page.more else None,
    )
