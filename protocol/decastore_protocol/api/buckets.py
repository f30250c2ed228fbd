"""The calls that S3 needs beyond those for objects: buckets, multipart uploads and access keys."""

from typing import Annotated, Literal

from msgspec import Meta

from decastore_protocol.api.coordinator import ListObjects, PageSize, Permission, Upload
from decastore_protocol.api.reports import AccessKeyInfo
from decastore_protocol.formats.encoding import Record
from decastore_protocol.formats.records import Id, Index, Part, Segment, Size
from decastore_protocol.limits import MAX_PAGE_ITEMS, MAX_PARTS
from decastore_protocol.net.transport import Call, Nothing

PartNumber = Annotated[int, Meta(ge=1, le=MAX_PARTS)]
Short = Annotated[str, Meta(max_length=128)]


class BucketName(Record, frozen=True):
    name: str


class CreateBucket(Record, frozen=True):
    name: str
    location: Short = ""


class BucketInfo(Record, frozen=True):
    name: str
    created_at: float
    location: str


class ListBuckets(Record, frozen=True):
    prefix: Short = ""
    after: Short = ""
    limit: PageSize = MAX_PAGE_ITEMS


class BucketPage(Record, frozen=True):
    buckets: tuple[BucketInfo, ...]
    more: bool


class Multipart(Record, frozen=True):
    """An open multipart upload. The id of the version that it will commit is also its upload id."""

    bucket: str
    key: str
    version: Id
    metadata: dict[str, str] = {}
    attributes: dict[str, str] = {}
    began_at: float = 0.0


class MultipartName(Record, frozen=True):
    bucket: str
    key: str
    version: Id


class PartBegun(Record, frozen=True):
    multipart: Multipart
    upload: Upload
    attempt: Index
    """The part number to store the stripes under.

    Each attempt at an S3 part gets its own, so that no two attempts share a stripe.
    """


class StoredPart(Record, frozen=True):
    number: PartNumber
    part: Part
    etag: Short
    checksums: Annotated[dict[Short, Short], Meta(max_length=8)]
    stored_at: float = 0.0


class AddPart(Record, frozen=True):
    version: Id
    stored: StoredPart
    last_segment: Segment | None


class ListParts(Record, frozen=True):
    name: MultipartName
    after: Index = 0
    limit: PageSize = MAX_PAGE_ITEMS


class PartPage(Record, frozen=True):
    multipart: Multipart
    parts: tuple[StoredPart, ...]
    more: bool


class MultipartPage(Record, frozen=True):
    uploads: tuple[Multipart, ...]
    folders: tuple[str, ...]
    more: bool


class ListMultiparts(Record, frozen=True):
    keys: ListObjects
    after_version: Short = ""
    """If given, the listing also has the uploads of the key `keys.after` that follow this one."""


class AmendObject(Record, frozen=True):
    """Replace a version's tags, or its ACL, if its manifest is still of that generation."""

    version: Id
    generation: Size
    prefix: Literal["tag:", "acl"]
    attributes: dict[str, str]
    """They take the place of all whose names begin with `prefix`, and must begin so too."""


class CreateKey(Record, frozen=True):
    id: Annotated[str, Meta(pattern=r"\A[A-Z0-9]{20}\Z")]
    read_only: bool
    bucket: str | None


class KeyId(Record, frozen=True):
    id: Short


class KeyList(Record, frozen=True):
    keys: tuple[AccessKeyInfo, ...]


_READ, _WRITE, _ADMIN = Permission.READ, Permission.WRITE, Permission.ADMIN

CREATE_BUCKET = Call("/v1/buckets/create", CreateBucket, Nothing, _WRITE)
"""Creates a bucket. Does nothing if it already exists."""
DELETE_BUCKET = Call("/v1/buckets/delete", BucketName, Nothing, _WRITE)
"""Deletes a bucket with its settings, or fails with Conflict if it has objects.

Open uploads do not prevent it, and their commits then fail.
"""
GET_BUCKET = Call("/v1/buckets/get", BucketName, BucketInfo, _READ)
"""Describes a bucket, or fails with NoSuchBucket."""
LIST_BUCKETS = Call("/v1/buckets/list", ListBuckets, BucketPage, _READ)
"""Lists a page of buckets in the order of their names."""

BEGIN_MULTIPART = Call("/v1/multiparts/begin", Multipart, Nothing, _WRITE)
"""Opens a multipart upload in an existing bucket, under a version id that the caller chooses.

It is completed with COMMIT_UPLOAD or given up with ABORT_UPLOAD.
"""
BEGIN_PART = Call("/v1/multiparts/begin-part", MultipartName, PartBegun, _WRITE)
"""Starts an attempt at one part. Returns the lease, the grant and the layouts to write it with."""
ADD_PART = Call("/v1/multiparts/add-part", AddPart, Nothing, _WRITE)
"""Records a part whose shards are stored, and renews the upload's lease.

Of two attempts at one part number, the later to finish is kept.
"""
LIST_PARTS = Call("/v1/multiparts/parts", ListParts, PartPage, _READ)
"""Lists a page of the parts of an open multipart upload, in the order of their numbers."""
LIST_MULTIPARTS = Call("/v1/multiparts/list", ListMultiparts, MultipartPage, _READ)
"""Lists a page of a bucket's open multipart uploads by key, without their metadata."""

AMEND_OBJECT = Call("/v2/objects/amend", AmendObject, Nothing, _WRITE)
"""Changes the tags or the ACL of a version, and renews its seals.

Fails with Conflict if the version has ended or changed, and with NeedsUpgrade in format 1.
"""

CREATE_KEY = Call("/v1/keys/create", CreateKey, AccessKeyInfo, _ADMIN)
"""Creates an S3 access key with an id that the caller chooses, and returns it with its secret."""
GET_KEY = Call("/v1/keys/get", KeyId, AccessKeyInfo, _ADMIN)
"""Returns an S3 access key with its secret, or fails with NotFound."""
REVOKE_KEY = Call("/v1/keys/revoke", KeyId, Nothing, _ADMIN)
"""Revokes an S3 access key. The nodes are told too, so that an old backup cannot bring it back."""
LIST_KEYS = Call("/v1/keys/list", Nothing, KeyList, _ADMIN)
"""Lists all S3 access keys, without their secrets."""
