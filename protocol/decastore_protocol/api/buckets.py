"""The calls that S3 needs beyond those for objects: buckets, multipart uploads and access keys."""

from typing import Annotated

from msgspec import Meta

from decastore_protocol.api.coordinator import ListObjects, PageSize, Permission, Upload
from decastore_protocol.api.reports import AccessKeyInfo
from decastore_protocol.formats.encoding import Record
from decastore_protocol.formats.records import Id, Index, Part, Segment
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
    """An open multipart upload. Its version is its id."""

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
    """The number to store it under. Each try has its own, so that no two tries share a stripe."""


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
    """If given, the later uploads of the key `after` are listed too."""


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
DELETE_BUCKET = Call("/v1/buckets/delete", BucketName, Nothing, _WRITE)
GET_BUCKET = Call("/v1/buckets/get", BucketName, BucketInfo, _READ)
LIST_BUCKETS = Call("/v1/buckets/list", ListBuckets, BucketPage, _READ)

BEGIN_MULTIPART = Call("/v1/multiparts/begin", Multipart, Nothing, _WRITE)
BEGIN_PART = Call("/v1/multiparts/begin-part", MultipartName, PartBegun, _WRITE)
ADD_PART = Call("/v1/multiparts/add-part", AddPart, Nothing, _WRITE)
LIST_PARTS = Call("/v1/multiparts/parts", ListParts, PartPage, _READ)
LIST_MULTIPARTS = Call("/v1/multiparts/list", ListMultiparts, MultipartPage, _READ)

CREATE_KEY = Call("/v1/keys/create", CreateKey, AccessKeyInfo, _ADMIN)
GET_KEY = Call("/v1/keys/get", KeyId, AccessKeyInfo, _ADMIN)
REVOKE_KEY = Call("/v1/keys/revoke", KeyId, Nothing, _ADMIN)
LIST_KEYS = Call("/v1/keys/list", Nothing, KeyList, _ADMIN)
