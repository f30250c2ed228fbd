"""Maps a request to its S3 operation. A request that no entry fully understands gets a 501.

So an unknown sub-resource is never taken for a plain put, and a header that asks for something,
such as encryption or a lock, is never silently dropped.
"""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass

from aiohttp import web

from decastore_gateway import checksums
from decastore_gateway.addressing import Address
from decastore_gateway.errors import unsupported
from decastore_gateway.headers import CONTENT_HEADERS, META_PREFIX
from decastore_gateway.operations import (
    buckets,
    completing,
    deleting,
    listing,
    multipart,
    reading,
    writing,
)
from decastore_gateway.request import S3Request


@dataclass(frozen=True)
class S3Operation:
    run: Callable[[S3Request], Awaitable[web.StreamResponse]]
    required: str = ""
    """The query parameters that select this operation, separated by spaces."""
    optional: str = ""
    """The other query parameters that it accepts, separated by spaces."""
    copies: bool = False
    """Whether it is the operation for requests with an x-amz-copy-source header."""


_KEYS = "prefix delimiter encoding-type"
_GET = " ".join(["versionId partNumber", *(f"response-{name}" for name in CONTENT_HEADERS)])

_OPERATIONS = {
    ("GET", "service"): [
        S3Operation(buckets.list_buckets, "", "prefix max-buckets continuation-token")
    ],
    ("PUT", "bucket"): [S3Operation(buckets.create)],
    ("HEAD", "bucket"): [S3Operation(buckets.head)],
    ("DELETE", "bucket"): [S3Operation(buckets.delete)],
    ("POST", "bucket"): [S3Operation(deleting.delete_many, "delete")],
    ("GET", "bucket"): [
        S3Operation(listing.list_objects, "", f"{_KEYS} max-keys marker"),
        S3Operation(
            listing.list_objects_v2,
            "list-type",
            f"{_KEYS} max-keys continuation-token start-after fetch-owner",
        ),
        S3Operation(
            listing.list_versions, "versions", f"{_KEYS} max-keys key-marker version-id-marker"
        ),
        S3Operation(
            multipart.list_uploads, "uploads", f"{_KEYS} max-uploads key-marker upload-id-marker"
        ),
        S3Operation(buckets.location, "location"),
        S3Operation(buckets.versioning, "versioning"),
    ],
    ("HEAD", "object"): [S3Operation(reading.get, "", _GET)],
    ("GET", "object"): [
        S3Operation(reading.get, "", _GET),
        S3Operation(reading.tagging, "tagging", "versionId"),
        S3Operation(multipart.list_parts, "uploadId", "max-parts part-number-marker"),
    ],
    ("PUT", "object"): [
        S3Operation(writing.put),
        S3Operation(writing.copy, copies=True),
        S3Operation(multipart.upload_part, "uploadId partNumber"),
        S3Operation(multipart.copy_part, "uploadId partNumber", copies=True),
    ],
    ("POST", "object"): [
        S3Operation(multipart.create, "uploads"),
        S3Operation(completing.complete, "uploadId"),
    ],
    ("DELETE", "object"): [
        S3Operation(deleting.delete, "", "versionId"),
        S3Operation(multipart.abort, "uploadId"),
    ],
}

_SIGNATURE = (
    "Algorithm",
    "Credential",
    "Date",
    "Expires",
    "SignedHeaders",
    "Signature",
    "Content-Sha256",
)
_ALWAYS_ALLOWED = {
    "x-id",
    *(f"X-Amz-{name}" for name in _SIGNATURE),
    "AWSAccessKeyId",
    "Expires",
    "Signature",
}

_UNDERSTOOD_HEADERS = {
    *(
        "date",
        "content-sha256",
        "decoded-content-length",
        "trailer",
        "user-agent",
        "api-version",
        "te",
    ),
    *("checksum-mode", "checksum-type", "checksum-algorithm", "sdk-checksum-algorithm"),
    *(
        "metadata-directive",
        "tagging-directive",
        "mp-object-size",
        "copy-source",
        "copy-source-range",
    ),
    *(f"checksum-{name}" for name in checksums.ALGORITHMS),
    *(
        f"copy-source-if-{name}"
        for name in ("match", "none-match", "modified-since", "unmodified-since")
    ),
    "bypass-governance-retention",  # Nothing is ever retained, so there is nothing to bypass.
}
_HEADERS_THAT_ASK_NOTHING = {
    "acl": ("private", "bucket-owner-full-control"),
    "storage-class": ("STANDARD",),
    "tagging": ("",),
    "bucket-object-lock-enabled": ("false", "False"),
    "object-ownership": ("BucketOwnerEnforced",),
}


def operation_for(method: str, address: Address, headers: Mapping[str, str]) -> S3Operation:
    level = "object" if address.key else "bucket" if address.bucket else "service"
    given = {name for name, _ in address.parameters} - _ALWAYS_ALLOWED
    for operation in _OPERATIONS.get((method, level), ()):
        required = set(operation.required.split())
        fits = required <= given <= required.union(operation.optional.split())
        if fits and operation.copies == (writing.COPY_SOURCE in headers):
            _require_understood(headers)
            return operation
    raise unsupported(
        f"{method} on a {level} with {', '.join(sorted(given))[:200] or 'these headers'}"
    )


def _require_understood(headers: Mapping[str, str]) -> None:
    for header, value in headers.items():
        name = header.lower().removeprefix("x-amz-")
        asks = name != header.lower() and value not in _HEADERS_THAT_ASK_NOTHING.get(name, ())
        if asks and name not in _UNDERSTOOD_HEADERS and not header.lower().startswith(META_PREFIX):
            raise unsupported(f"the header {header.lower()}")
