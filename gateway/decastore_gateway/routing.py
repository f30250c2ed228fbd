"""Maps a request to its S3 operation. A request that no entry fully understands gets a 501.

So an unknown sub-resource is never taken for a plain put.
"""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass

from aiohttp import web

from decastore_gateway import signing_v2, sse
from decastore_gateway.access import OpenTo
from decastore_gateway.addressing import SIGNATURE_V4_PARAMETERS, Address, is_option
from decastore_gateway.errors import unsupported
from decastore_gateway.headers import CONTENT_HEADERS
from decastore_gateway.operations import (
    attributes,
    bucket_config,
    bucket_encryption,
    bucket_rules,
    buckets,
    completing,
    deleting,
    labelling,
    listing,
    locking,
    multipart,
    posting,
    reading,
    writing,
)
from decastore_gateway.request import S3Request
from decastore_gateway.understood import LABELS, NEW_OBJECT, require_understood


@dataclass(frozen=True)
class S3Operation:
    run: Callable[[S3Request], Awaitable[web.StreamResponse]]
    required: str = ""
    """The query parameters that select this operation, separated by spaces."""
    optional: str = ""
    """The other query parameters that it accepts, separated by spaces."""
    copies: bool = False
    """Whether it is the operation for requests with an x-amz-copy-source header."""
    headers: tuple[str, ...] = ()
    """The x-amz- headers that it takes, beyond those that any operation may get."""
    open_to: OpenTo = "keys"


_SSE_C, _SOURCE_SSE_C = sse.CUSTOMER_HEADERS, sse.SOURCE_HEADERS
_KEYS = "prefix delimiter encoding-type"
_GET = " ".join(["versionId partNumber", *(f"response-{name}" for name in CONTENT_HEADERS)])

_OPERATIONS = {
    ("GET", "service"): [
        S3Operation(buckets.list_buckets, "", "prefix max-buckets continuation-token")
    ],
    ("PUT", "bucket"): [
        S3Operation(buckets.create, headers=(buckets.LOCK_HEADER,)),
        S3Operation(labelling.put_bucket_acl, "acl", headers=LABELS),
        S3Operation(bucket_config.put_cors, "cors"),
        S3Operation(bucket_config.put_policy, "policy"),
        S3Operation(bucket_config.put_tags, "tagging"),
        S3Operation(bucket_config.put_lifecycle, "lifecycle"),
        S3Operation(bucket_rules.put_versioning, "versioning"),
        S3Operation(bucket_rules.put_lock, "object-lock"),
        S3Operation(bucket_encryption.put, "encryption"),
    ],
    ("HEAD", "bucket"): [S3Operation(buckets.head, open_to="s3:ListBucket")],
    ("DELETE", "bucket"): [
        S3Operation(buckets.delete),
        S3Operation(bucket_config.delete_cors, "cors"),
        S3Operation(bucket_config.delete_policy, "policy"),
        S3Operation(bucket_config.delete_tags, "tagging"),
        S3Operation(bucket_config.delete_lifecycle, "lifecycle"),
        S3Operation(bucket_encryption.delete, "encryption"),
    ],
    ("POST", "bucket"): [
        S3Operation(deleting.delete_many, "delete"),
        S3Operation(posting.post, open_to="itself"),
    ],
    ("GET", "bucket"): [
        S3Operation(listing.list_objects, "", f"{_KEYS} max-keys marker", open_to="s3:ListBucket"),
        S3Operation(
            listing.list_objects_v2,
            "list-type",
            f"{_KEYS} max-keys continuation-token start-after fetch-owner",
            open_to="s3:ListBucket",
        ),
        S3Operation(
            listing.list_versions,
            "versions",
            f"{_KEYS} max-keys key-marker version-id-marker",
            open_to="s3:ListBucketVersions",
        ),
        S3Operation(
            multipart.list_uploads, "uploads", f"{_KEYS} max-uploads key-marker upload-id-marker"
        ),
        S3Operation(buckets.location, "location", open_to="s3:GetBucketLocation"),
        S3Operation(labelling.get_bucket_acl, "acl"),
        S3Operation(bucket_config.get_cors, "cors"),
        S3Operation(bucket_config.get_policy, "policy"),
        S3Operation(bucket_config.policy_status, "policyStatus"),
        S3Operation(bucket_config.get_tags, "tagging"),
        S3Operation(bucket_config.get_lifecycle, "lifecycle"),
        S3Operation(bucket_rules.get_versioning, "versioning"),
        S3Operation(bucket_rules.get_lock, "object-lock"),
        S3Operation(bucket_encryption.get, "encryption"),
    ],
    ("HEAD", "object"): [
        S3Operation(reading.get, "", _GET, headers=(sse.HEADER, *_SSE_C), open_to="itself")
    ],
    ("GET", "object"): [
        S3Operation(reading.get, "", _GET, headers=(sse.HEADER, *_SSE_C), open_to="itself"),
        S3Operation(attributes.get, "attributes", "versionId", headers=_SSE_C),
        S3Operation(labelling.get_object_acl, "acl", "versionId"),
        S3Operation(labelling.get_tags, "tagging", "versionId"),
        S3Operation(locking.get_retention, "retention", "versionId"),
        S3Operation(locking.get_legal_hold, "legal-hold", "versionId"),
        S3Operation(
            multipart.list_parts, "uploadId", "max-parts part-number-marker", headers=_SSE_C
        ),
    ],
    ("PUT", "object"): [
        S3Operation(writing.put, headers=NEW_OBJECT),
        S3Operation(labelling.put_object_acl, "acl", "versionId", headers=LABELS),
        S3Operation(labelling.put_tags, "tagging", "versionId"),
        S3Operation(locking.put_retention, "retention", "versionId"),
        S3Operation(locking.put_legal_hold, "legal-hold", "versionId"),
        S3Operation(writing.copy, copies=True, headers=NEW_OBJECT + _SOURCE_SSE_C),
        S3Operation(multipart.upload_part, "uploadId partNumber", headers=_SSE_C),
        S3Operation(
            multipart.copy_part, "uploadId partNumber", copies=True, headers=_SSE_C + _SOURCE_SSE_C
        ),
    ],
    ("POST", "object"): [
        S3Operation(multipart.create, "uploads", headers=NEW_OBJECT),
        S3Operation(completing.complete, "uploadId", headers=_SSE_C),
    ],
    ("DELETE", "object"): [
        S3Operation(deleting.delete, "", "versionId"),
        S3Operation(labelling.delete_tags, "tagging", "versionId"),
        S3Operation(multipart.abort, "uploadId"),
    ],
}

_ALWAYS_ALLOWED = {"x-id", *SIGNATURE_V4_PARAMETERS, *signing_v2.PARAMETERS}


def operation_for(method: str, address: Address, headers: Mapping[str, str]) -> S3Operation:
    level = "object" if address.key else "bucket" if address.bucket else "service"
    given = {name for name, _ in address.parameters if not is_option(name)} - _ALWAYS_ALLOWED
    for operation in _OPERATIONS.get((method, level), ()):
        required = set(operation.required.split())
        fits = required <= given <= required.union(operation.optional.split())
        if fits and operation.copies == (writing.COPY_SOURCE in headers):
            require_understood(headers, operation.headers)
            return operation
    raise unsupported(
        f"{method} on a {level} with {', '.join(sorted(given))[:200] or 'these headers'}"
    )
