"""CompleteMultipartUpload: commits a manifest of the parts that are already stored."""

import re
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from urllib.parse import quote

from aiohttp import web

from decastore_gateway import checksums, headers, labels, sse, versions
from decastore_gateway.documents import Field, document, malformed, parse
from decastore_gateway.errors import S3Error
from decastore_gateway.operations.multipart import algorithm_of, name_in
from decastore_gateway.request import S3Request
from decastore_gateway.transfers.keep_alive import kept_alive
from decastore_protocol.api import buckets as api
from decastore_protocol.api.coordinator import CommitUpload
from decastore_protocol.api.encryption import LIST_SALTED_PARTS, SaltedPart
from decastore_protocol.errors import LeaseExpired, NotFound
from decastore_protocol.formats.encryption import Encryption
from decastore_protocol.formats.locks import LockRequest
from decastore_protocol.formats.records import ETAG
from decastore_protocol.limits import MIB

MIN_PART_BYTES = 5 * MIB


@dataclass(frozen=True)
class _Wanted:
    number: int
    etag: str
    checksums: dict[str, str]


async def complete(request: S3Request) -> web.StreamResponse:
    name = name_in(request)
    wanted = _parse(await request.payload(checksum_headers=False).whole())
    return await kept_alive(request, _complete(request, name, wanted), makes_version=True)


async def _complete(
    request: S3Request, name: api.MultipartName, wanted: list[_Wanted]
) -> web.Response:
    try:
        upload, stored = await _stored_parts(request, name)
        commit = _commit(request, upload, stored, wanted)
        outcome = await request.backend.complete(name, commit, [stored[w.number] for w in wanted])
    except LeaseExpired:
        if (commit_again := await _earlier_commit(request, name, wanted)) is None:
            raise
        commit = commit_again
        outcome = await request.backend.complete(name, commit, [])
    attributes = commit.attributes
    fields: list[Field] = [
        ("Location", quote(f"/{name.bucket}/{name.key}")),
        ("Bucket", name.bucket),
        ("Key", name.key),
        ("ETag", f'"{attributes[ETAG]}"'),
        *(
            (checksums.element_name(each), value)
            for each, value in checksums.among(attributes).items()
        ),
        ("ChecksumType", attributes.get(checksums.TYPE_HEADER)),
    ]
    response = document("CompleteMultipartUploadResult", fields)
    response.headers.update(
        headers.survival(outcome.survives) | versions.of_write(outcome.version_id)
    )
    return response


def _parse(body: bytes) -> list[_Wanted]:
    wanted = []
    for part in parse(body, "CompleteMultipartUpload").findall("Part"):
        number, etag = (
            part.findtext("PartNumber", "").strip(),
            part.findtext("ETag", "").strip().strip('"'),
        )
        if not re.fullmatch("[0-9]{1,5}", number):
            raise malformed("each part needs a number")
        if not re.fullmatch("[0-9a-f]{32}", etag):
            raise _invalid(int(number))
        given = {name: part.findtext(checksums.element_name(name)) for name in checksums.ALGORITHMS}
        wanted.append(
            _Wanted(int(number), etag, {name: text for name, text in given.items() if text})
        )
    if not wanted:
        raise malformed("it must name a part")
    if any(first.number >= second.number for first, second in pairwise(wanted)):
        raise S3Error("InvalidPartOrder", "List each part once, in the order of their numbers.")
    return wanted


async def _stored_parts(
    request: S3Request, name: api.MultipartName
) -> tuple[api.Multipart, dict[int, SaltedPart]]:
    stored: dict[int, SaltedPart] = {}
    while True:
        page = await request.call(LIST_SALTED_PARTS, api.ListParts(name, max(stored, default=0)))
        stored |= {part.number: part for part in page.parts}
        if not page.more:
            await _describe_encryption(request, page.encryption)
            return page.multipart, stored


async def _describe_encryption(request: S3Request, encryption: Encryption | None) -> None:
    """Done before the work, since a slow completion sends its headers early."""
    await sse.check_upload_key(request, encryption)
    by_store = encryption is not None and not encryption.customer
    request.reply_headers.update(sse.describing(request, encrypted=by_store))


def _commit(
    request: S3Request,
    upload: api.Multipart,
    stored: dict[int, SaltedPart],
    wanted: list[_Wanted],
) -> CommitUpload:
    for want in wanted:
        found = stored.get(want.number)
        if not (
            found and found.etag == want.etag and want.checksums.items() <= found.checksums.items()
        ):
            raise _invalid(want.number)
    chosen = [stored[want.number] for want in wanted]
    parts = tuple(each.part for each in chosen)
    if any(part.size_bytes < MIN_PART_BYTES for part in chosen[:-1]):
        raise S3Error("EntityTooSmall", "Every part but the last must have at least 5 MiB.")
    size = str(sum(part.size_bytes for part in chosen))
    if request.headers.get("x-amz-mp-object-size", size) != size:
        raise S3Error(
            "InvalidRequest", f"The parts have {size} bytes, and not x-amz-mp-object-size."
        )
    attributes = {
        name: value for name, value in upload.attributes.items() if name in headers.CONTENT_HEADERS
    }
    attributes |= labels.labels_among(upload.attributes)
    attributes |= LockRequest.split_from(upload.attributes)[0].as_attributes()
    attributes |= {ETAG: checksums.multipart_etag(each.etag for each in chosen)}
    attributes |= _checksum(request, upload, chosen)
    condition = headers.write_condition(request.headers)
    return CommitUpload(upload.version, parts, None, upload.metadata, attributes, condition)


def _checksum(request: S3Request, upload: api.Multipart, parts: list[SaltedPart]) -> dict[str, str]:
    given, asked_kind = checksums.among(request.headers), request.headers.get(checksums.TYPE_HEADER)
    if (algorithm := algorithm_of(upload) or min(given, default=None)) is None:
        return {}
    kind = upload.attributes.get(checksums.TYPE_HEADER) or checksums.multipart_type(
        algorithm, asked_kind
    )
    if (asked_kind or kind).upper() != kind or any(
        algorithm not in each.checksums for each in parts
    ):
        raise S3Error("InvalidRequest", "The upload was made with another kind of checksum.")
    value = checksums.of_parts(
        algorithm, kind, [(p.checksums[algorithm], p.size_bytes) for p in parts]
    )
    if any(
        name != algorithm or text not in (value, value.partition("-")[0])
        for name, text in given.items()
    ):
        raise S3Error("BadDigest", f"The parts do not add up to that {algorithm.upper()}.")
    whole = {checksums.HEADER_PREFIX + algorithm: value, checksums.TYPE_HEADER: kind}
    return whole | checksums.parts_as_attributes(each.checksums[algorithm] for each in parts)


async def _earlier_commit(
    request: S3Request, name: api.MultipartName, wanted: list[_Wanted]
) -> CommitUpload | None:
    """Returns the commit that has already completed this upload with these parts, if there is one.

    A client that retries after a lost reply then gets the same answer again.
    """
    with suppress(NotFound):
        found = await request.backend.find(name.bucket, name.key, name.version)
        etag = checksums.multipart_etag(want.etag for want in wanted)
        if found.attributes.get(ETAG) == etag:
            await _describe_encryption(request, found.encryption)
            return CommitUpload(found.version, found.parts, None, found.metadata, found.attributes)
    return None


def _invalid(number: int) -> S3Error:
    return S3Error(
        "InvalidPart", f"Part {number} was not uploaded, or has another ETag or checksum."
    )
