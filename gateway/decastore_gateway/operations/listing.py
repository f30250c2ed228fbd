"""ListObjects, ListObjectsV2 and ListObjectVersions: listings of a bucket by key."""

from base64 import urlsafe_b64decode, urlsafe_b64encode
from dataclasses import dataclass
from urllib.parse import quote

from aiohttp import web

from decastore_gateway import headers, versions
from decastore_gateway.documents import Field, document, timestamp
from decastore_gateway.errors import S3Error
from decastore_gateway.request import S3Request
from decastore_protocol.api.coordinator import LIST_OBJECTS, ListObjects, ObjectPage
from decastore_protocol.api.reports import ObjectSummary
from decastore_protocol.api.versions import LIST_VERSIONS, ListedVersion, ListVersions, VersionPage
from decastore_protocol.errors import UnknownRoute
from decastore_protocol.formats.records import NULL_VERSION
from decastore_protocol.limits import MAX_PAGE_ITEMS


@dataclass(frozen=True)
class Terms:
    """The query parameters that all listings of keys have in common."""

    bucket: str
    prefix: str
    delimiter: str
    limit: int
    url_encoded: bool

    @classmethod
    def of(cls, request: S3Request, limit_name: str = "max-keys") -> "Terms":
        query = request.query
        if query.get("encoding-type", "url") != "url":
            raise S3Error("InvalidArgument", "The only encoding-type is url.")
        limit = request.number(limit_name, MAX_PAGE_ITEMS)
        return cls(
            request.bucket,
            query.get("prefix", ""),
            query.get("delimiter", ""),
            limit,
            "encoding-type" in query,
        )

    def question(self, after: str) -> ListObjects:
        limit = max(1, min(self.limit, MAX_PAGE_ITEMS))
        return ListObjects(self.bucket, self.prefix, after, limit, self.delimiter)

    def shown(self, key: str | None) -> str | None:
        return quote(key) if key and self.url_encoded else key

    def echoed(self, folders: tuple[str, ...]) -> list[Field]:
        return [
            ("Delimiter", self.shown(self.delimiter or None)),
            ("EncodingType", "url" if self.url_encoded else None),
            *(("CommonPrefixes", [("Prefix", self.shown(folder))]) for folder in folders),
        ]


async def list_objects(request: S3Request) -> web.Response:
    terms, marker = Terms.of(request), request.query.get("marker", "")
    page, last = await _page(request, terms, marker)
    fields: list[Field] = [
        ("Marker", terms.shown(marker)),
        ("NextMarker", terms.shown(last) if terms.delimiter else None),
        *(("Contents", _summary(terms, found, request.owner)) for found in page.objects),
    ]
    # botocore decodes every name in this listing but the prefix. The Java SDKs decode that too.
    # Version 2 of the aws command has botocore inside, and does not say so.
    agent = request.headers.get("User-Agent", "").lower()
    is_botocore = "botocore/" in agent or agent.startswith("aws-cli/")
    prefix = terms.prefix if is_botocore else terms.shown(terms.prefix)
    return document("ListBucketResult", _common(terms, page, prefix) + fields)


async def list_objects_v2(request: S3Request) -> web.Response:
    terms, query = Terms.of(request), request.query
    token, start_after = query.get("continuation-token"), query.get("start-after")
    try:
        after = urlsafe_b64decode(token).decode() if token else start_after or ""
    except ValueError:
        raise S3Error("InvalidArgument", "The continuation token is not one from here.") from None
    if query["list-type"] != "2":
        raise S3Error("InvalidArgument", "The only list-type is 2.")
    page, last = await _page(request, terms, after)
    owner = request.owner if query.get("fetch-owner", "").lower() == "true" else None
    fields: list[Field] = [
        ("KeyCount", len(page.objects) + len(page.folders)),
        ("StartAfter", terms.shown(start_after)),
        ("ContinuationToken", token),
        ("NextContinuationToken", last and urlsafe_b64encode(last.encode()).decode()),
        *(("Contents", _summary(terms, found, owner)) for found in page.objects),
    ]
    return document("ListBucketResult", _common(terms, page, terms.shown(terms.prefix)) + fields)


async def list_versions(request: S3Request) -> web.Response:
    terms, after = Terms.of(request), request.query.get("key-marker", "")
    after_version = versions.checked_id(request.query.get("version-id-marker") or None) or ""
    if after_version and not after:
        raise S3Error("InvalidArgument", "A version-id-marker needs a key-marker.")
    page: ObjectPage | VersionPage
    try:
        page, last, last_version = await _version_page(request, terms, after, after_version)
        entries = [_version(terms, each, request.owner) for each in page.versions]
    except UnknownRoute:  # A coordinator of the first release, where a key has only one version.
        page, last = await _page(request, terms, after)
        last_version = last and NULL_VERSION
        only: list[Field] = [("VersionId", NULL_VERSION), ("IsLatest", True)]
        entries = [
            ("Version", _summary(terms, each, request.owner) + only) for each in page.objects
        ]
    fields: list[Field] = [
        ("KeyMarker", terms.shown(after)),
        ("VersionIdMarker", after_version),
        ("NextKeyMarker", terms.shown(last)),
        ("NextVersionIdMarker", last_version),
        *entries,
    ]
    return document("ListVersionsResult", _common(terms, page, terms.shown(terms.prefix)) + fields)


async def _version_page(
    request: S3Request, terms: Terms, after: str, after_version: str
) -> tuple[VersionPage, str | None, str | None]:
    """Returns one page and, if more follow, its last common prefix or its last key and version."""
    question = ListVersions(terms.question(after), after_version)
    page = (
        await request.call(LIST_VERSIONS, question) if terms.limit else VersionPage((), (), False)
    )
    if not (page.versions or page.folders):
        await request.require_bucket()
    if not page.more:
        return page, None, None
    last = page.versions[-1].manifest if page.versions else None
    if last is None or (page.folders and page.folders[-1] > last.key):
        return page, page.folders[-1], None
    return page, last.key, last.version_id


async def _page(request: S3Request, terms: Terms, after: str) -> tuple[ObjectPage, str | None]:
    """Returns one page, and its last key or common prefix if more pages follow."""
    page = (
        await request.call(LIST_OBJECTS, terms.question(after))
        if terms.limit
        else ObjectPage((), False)
    )
    names = [*page.folders, *(found.key for found in page.objects)]
    if not names:
        await request.require_bucket()
    return page, max(names) if page.more else None


def _common(terms: Terms, page: ObjectPage | VersionPage, prefix: str | None) -> list[Field]:
    """Returns the fields that all three listings have."""
    fields: list[Field] = [("Name", terms.bucket), ("Prefix", prefix), ("MaxKeys", terms.limit)]
    return [*fields, ("IsTruncated", page.more), *terms.echoed(page.folders)]


def _summary(terms: Terms, found: ObjectSummary, owner: list[Field] | None) -> list[Field]:
    return [
        ("Key", terms.shown(found.key)),
        ("LastModified", timestamp(found.modified)),
        *_content(found.etag, found.size),
        ("Owner", owner),
    ]


def _version(terms: Terms, listed: ListedVersion, owner: list[Field]) -> Field:
    manifest = listed.manifest
    fields: list[Field] = [
        ("Key", terms.shown(manifest.key)),
        ("VersionId", manifest.version_id),
        ("IsLatest", listed.latest),
        ("LastModified", timestamp(manifest.committed_at)),
        ("Owner", owner),
    ]
    if manifest.marker:
        return "DeleteMarker", fields
    return "Version", fields + _content(headers.etag_of(manifest), manifest.size_bytes)


def _content(etag: str, size_bytes: int) -> list[Field]:
    return [("ETag", f'"{etag}"'), ("Size", size_bytes), ("StorageClass", "STANDARD")]
