"""Lists objects, folders and buckets page by page, and adds up what is under a prefix."""

from collections import Counter
from collections.abc import AsyncGenerator

from decastore._folders.results import BucketSummary, Usage
from decastore._folders.scope import folder_prefix
from decastore._session import Session
from decastore_protocol.api import coordinator as api
from decastore_protocol.api.buckets import LIST_BUCKETS, ListBuckets
from decastore_protocol.api.reports import ObjectSummary
from decastore_protocol.limits import MAX_KEY_BYTES, check_bucket, check_prefix


async def list_objects(
    session: Session, bucket: str, prefix: str, after: str = ""
) -> AsyncGenerator[ObjectSummary, None]:
    async for page in _pages(session, bucket, prefix, after, ""):
        for summary in page.objects:
            yield summary


async def list_folder(
    session: Session, bucket: str, prefix: str, after: str
) -> AsyncGenerator[ObjectSummary | str, None]:
    async for page in _pages(session, bucket, prefix, after, "/"):
        entries: list[ObjectSummary | str] = [*page.objects, *page.folders]
        for entry in sorted(entries, key=lambda each: each if isinstance(each, str) else each.key):
            yield entry


async def list_buckets(session: Session) -> AsyncGenerator[BucketSummary, None]:
    after = ""
    while True:
        page = await session.coordinators.call(LIST_BUCKETS, ListBuckets(after=after))
        for bucket in page.buckets:
            yield BucketSummary(name=bucket.name, created=bucket.created_at)
        if not page.more:
            return
        after = page.buckets[-1].name


async def measure(session: Session, bucket: str, name: str) -> Usage:
    """Counts what is under `name/`, and the object `name` if there is one."""
    check_bucket(bucket)
    check_prefix(name)
    prefix = folder_prefix(name)
    counts, sizes = Counter[str](), Counter[str]()  # By folder, and under "" for those in none.
    if name != prefix:
        request = api.ListObjects(bucket, name, limit=1)
        for found in (await session.coordinators.call(api.LIST_OBJECTS, request)).objects:
            if found.key == name:
                counts[""], sizes[""] = 1, found.size
    if len(prefix.encode()) <= MAX_KEY_BYTES:
        async for found in list_objects(session, bucket, prefix):
            folder = found.key[: found.key.find("/", len(prefix)) + 1]
            counts[folder] += 1
            sizes[folder] += found.size
    folders = (Usage(prefix=f, objects=counts[f], size=sizes[f]) for f in counts if f)
    return Usage(prefix=name, objects=counts.total(), size=sizes.total(), folders=tuple(folders))


async def _pages(
    session: Session, bucket: str, prefix: str, after: str, delimiter: str
) -> AsyncGenerator[api.ObjectPage, None]:
    check_bucket(bucket)
    check_prefix(prefix)
    check_prefix(after)
    while True:
        request = api.ListObjects(bucket, prefix, after, delimiter=delimiter)
        page = await session.coordinators.call(api.LIST_OBJECTS, request)
        yield page
        if not page.more:
            return
        after = max([*(summary.key for summary in page.objects[-1:]), *page.folders[-1:]])
