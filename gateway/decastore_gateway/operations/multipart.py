"""Multipart uploads: creating, listing and aborting them, and storing and listing their parts."""

import re
from contextlib import aclosing

from aiohttp import web

from decastore_gateway import checksums, headers, sse
from decastore_gateway.documents import Field, document, timestamp
from decastore_gateway.errors import S3Error
from decastore_gateway.operations.listing import Terms
from decastore_gateway.operations.writing import (
    COPY_SOURCE,
    asked_attributes,
    copy_result,
    open_source,
    sized_payload,
)
from decastore_gateway.payload import Summed
from decastore_gateway.request import S3Request
from decastore_gateway.transfers.download import Download
from decastore_gateway.transfers.intake import Intake
from decastore_gateway.transfers.keep_alive import kept_alive
from decastore_protocol.api import buckets as api
from decastore_protocol.api.coordinator import ABORT_UPLOAD, AbortUpload
from decastore_protocol.api.encryption import (
    ADD_SALTED_PART,
    LIST_SALTED_PARTS,
    AddSaltedPart,
    PartTerms,
    SaltedPart,
)
from decastore_protocol.limits import MAX_PAGE_ITEMS, MAX_PARTS
from decastore_protocol.runtime import ids


async def create(request: S3Request) -> web.Response:
    asked, kind = (
        request.headers.get(name) for name in (checksums.ALGORITHM_HEADER, checksums.TYPE_HEADER)
    )
    sums = {}
    if asked:
        algorithm = checksums.algorithm_named(asked)
        sums = {
            checksums.ALGORITHM_HEADER: algorithm.upper(),
            checksums.TYPE_HEADER: checksums.multipart_type(algorithm, kind),
        }
    elif kind:
        raise S3Error("InvalidRequest", "A checksum type needs a checksum algorithm.")
    metadata, content = (
        headers.metadata_in(request.headers),
        headers.content_headers_in(request.headers),
    )
    attributes = headers.within_limits(content | await asked_attributes(request) | sums)
    upload = api.Multipart(request.bucket, request.key, ids.random_hex(16), metadata, attributes)
    encrypted = await request.backend.begin_multipart(upload, sse.asked_for(request))
    reply = sums | sse.describing(request, encrypted=encrypted)
    return document("InitiateMultipartUploadResult", _naming(upload), headers=reply)


async def upload_part(request: S3Request) -> web.Response:
    number, begun = await _begin_part(request)
    payload = sized_payload(request, also=algorithm_of(begun.multipart))
    sums = await _store_part(request, number, begun, payload, payload.algorithms)
    named = {checksums.HEADER_PREFIX + name: value for name, value in sums.items()}
    return web.Response(headers={"ETag": f'"{payload.etag}"', **named})


async def copy_part(request: S3Request) -> web.StreamResponse:
    reader, _ = await open_source(request)
    selected = _source_range(request, reader.manifest.size_bytes)
    number, begun = await _begin_part(request)
    algorithms = list(filter(None, [algorithm_of(begun.multipart)]))

    async def work() -> web.Response:
        async with aclosing(Download(reader, selected, request.gateway.memory).pieces()) as pieces:
            stream = Summed(pieces, algorithms)
            await _store_part(request, number, begun, stream, algorithms)
        return document("CopyPartResult", copy_result(stream, algorithms))

    return await kept_alive(request, work())


async def abort(request: S3Request) -> web.Response:
    name = name_in(request)
    # This raises unless the upload belongs to this bucket and key.
    await request.call(LIST_SALTED_PARTS, api.ListParts(name, limit=1))
    await request.call(ABORT_UPLOAD, AbortUpload(name.version))
    return web.Response(status=204)


async def list_parts(request: S3Request) -> web.Response:
    after, limit = (
        request.number("part-number-marker", 0),
        request.number("max-parts", MAX_PAGE_ITEMS),
    )
    question = api.ListParts(name_in(request), after, max(1, min(limit, MAX_PAGE_ITEMS)))
    page = await request.call(LIST_SALTED_PARTS, question)
    await sse.check_upload_key(request, page.encryption)
    parts = page.parts[:limit]
    fields: list[Field] = [
        ("PartNumberMarker", after),
        ("NextPartNumberMarker", parts[-1].number if parts else after),
        ("MaxParts", limit),
        ("IsTruncated", page.more or len(parts) < len(page.parts)),
        *(("Part", _part_entry(stored)) for stored in parts),
    ]
    return document(
        "ListPartsResult", [*_naming(page.multipart), *_about(request, page.multipart), *fields]
    )


async def list_uploads(request: S3Request) -> web.Response:
    terms = Terms.of(request, "max-uploads")
    after, after_version = (
        request.query.get(name, "") for name in ("key-marker", "upload-id-marker")
    )
    page = await request.call(
        api.LIST_MULTIPARTS, api.ListMultiparts(terms.question(after), after_version[:128])
    )
    names = [
        *((folder, "") for folder in page.folders),
        *((each.key, each.version) for each in page.uploads),
    ]
    last_key, last_version = max(names, default=("", ""))
    fields: list[Field] = [
        ("Bucket", request.bucket),
        ("Prefix", terms.shown(terms.prefix)),
        ("KeyMarker", terms.shown(after)),
        ("UploadIdMarker", after_version),
        ("NextKeyMarker", terms.shown(last_key)),
        ("NextUploadIdMarker", last_version),
        ("MaxUploads", terms.limit),
        ("IsTruncated", page.more),
    ]
    for each in page.uploads:
        begun: list[Field] = [("UploadId", each.version), ("Initiated", timestamp(each.began_at))]
        fields.append(("Upload", [("Key", terms.shown(each.key)), *begun, *_about(request, each)]))
    return document("ListMultipartUploadsResult", fields + terms.echoed(page.folders))


def name_in(request: S3Request) -> api.MultipartName:
    if not re.fullmatch("[0-9a-f]{32}", request.query["uploadId"]):
        raise S3Error("NoSuchUpload", "There is no such upload.")
    return api.MultipartName(request.bucket, request.key, request.query["uploadId"])


def algorithm_of(upload: api.Multipart) -> str | None:
    return upload.attributes.get(checksums.ALGORITHM_HEADER, "").lower() or None


async def _begin_part(request: S3Request) -> tuple[int, PartTerms]:
    number = request.number("partNumber", 0, 1, MAX_PARTS)
    begun = await request.backend.begin_part(name_in(request), sse.customer_key(request))
    request.reply_headers.update(sse.describing(request, encrypted=begun.data_key is not None))
    return number, begun


async def _store_part(
    request: S3Request, number: int, begun: PartTerms, stream: Summed, algorithms: list[str]
) -> dict[str, str]:
    with Intake(stream, request.gateway.memory) as data:
        part, last_segment, salt = await request.backend.write_part(begun, data)
    stored = SaltedPart(
        number, part, stream.etag, {name: stream.checksum(name) for name in algorithms}, salt=salt
    )
    await request.call(ADD_SALTED_PART, AddSaltedPart(begun.upload.version, stored, last_segment))
    return stored.checksums


def _source_range(request: S3Request, size_bytes: int) -> range:
    if (text := request.headers.get(f"{COPY_SOURCE}-range")) is None:
        return range(size_bytes)
    match = re.fullmatch("bytes=([0-9]{1,19})-([0-9]{1,19})", text)
    if not match or int(match[1]) > int(match[2]):
        raise S3Error("InvalidArgument", "The source's range must be bytes=first-last.")
    if int(match[2]) >= size_bytes:
        raise S3Error("InvalidRange", f"The source has only {size_bytes} bytes.")
    return range(int(match[1]), int(match[2]) + 1)


def _naming(upload: api.Multipart) -> list[Field]:
    return [("Bucket", upload.bucket), ("Key", upload.key), ("UploadId", upload.version)]


def _about(request: S3Request, upload: api.Multipart) -> list[Field]:
    return [
        ("Initiator", request.owner),
        ("Owner", request.owner),
        ("StorageClass", "STANDARD"),
        ("ChecksumAlgorithm", upload.attributes.get(checksums.ALGORITHM_HEADER)),
        ("ChecksumType", upload.attributes.get(checksums.TYPE_HEADER)),
    ]


def _part_entry(stored: SaltedPart) -> list[Field]:
    return [
        ("PartNumber", stored.number),
        ("LastModified", timestamp(stored.stored_at)),
        ("ETag", f'"{stored.etag}"'),
        ("Size", stored.size_bytes),
        *((checksums.element_name(name), value) for name, value in stored.checksums.items()),
    ]
