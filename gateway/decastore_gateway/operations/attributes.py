"""GetObjectAttributes."""

import re

from aiohttp import web

from decastore_gateway import checksums, headers, sse, versions
from decastore_gateway.documents import Field, document
from decastore_gateway.errors import S3Error
from decastore_gateway.request import S3Request
from decastore_protocol.formats.records import Manifest
from decastore_protocol.limits import MAX_PAGE_ITEMS


async def get(request: S3Request) -> web.Response:
    reader = await request.open(request.bucket, request.key, request.version)
    await sse.unlock(request, reader)
    manifest = reader.manifest
    headers.require_conditions(request.headers, manifest)
    fields: list[Field] = [
        ("ETag", headers.etag_of(manifest)),
        ("Checksum", _checksum(manifest) or None),
        ("ObjectParts", _parts(request, manifest) if manifest.parts[0].number else None),
        ("StorageClass", "STANDARD"),
        ("ObjectSize", manifest.size_bytes),
    ]
    listed = ",".join(request.headers.getall("x-amz-object-attributes", ()))
    asked, known = {name.strip() for name in listed.split(",")}, [name for name, _ in fields]
    if not asked.issubset(known):
        raise S3Error("InvalidArgument", f"x-amz-object-attributes takes {', '.join(known)}.")
    reply = {"Last-Modified": headers.validators(manifest)["Last-Modified"]}
    reply |= versions.of_read(manifest, request.version)
    shown = [field for field in fields if field[0] in asked]
    return document("GetObjectAttributesResponse", shown, headers=reply)


def _checksum(manifest: Manifest) -> list[Field]:
    """Here a composite checksum lacks the count of parts that it has in a header."""
    fields: list[Field] = [
        (checksums.element_name(name), value.partition("-")[0])
        for name, value in checksums.among(manifest.attributes).items()
    ]
    return fields and [*fields, ("ChecksumType", manifest.attributes.get(checksums.TYPE_HEADER))]


def _parts(request: S3Request, manifest: Manifest) -> list[Field]:
    """The parts are numbered from 1 without gaps, as for a GET with partNumber."""
    after, limit = (
        _count(request, "x-amz-part-number-marker", 0),
        _count(request, "x-amz-max-parts", MAX_PAGE_ITEMS),
    )
    shown = manifest.part_sizes[after : after + min(limit, MAX_PAGE_ITEMS)]
    return [
        ("PartsCount", len(manifest.parts)),
        ("PartNumberMarker", after),
        ("NextPartNumberMarker", after + len(shown)),
        ("MaxParts", limit),
        ("IsTruncated", after + len(shown) < len(manifest.parts)),
        *(("Part", _part(manifest, number, size)) for number, size in enumerate(shown, after + 1)),
    ]


def _part(manifest: Manifest, number: int, size_bytes: int) -> list[Field]:
    sums = checksums.of_part(manifest.attributes, number)
    return [
        ("PartNumber", number),
        ("Size", size_bytes),
        *((checksums.element_name(name), value) for name, value in sums.items()),
    ]


def _count(request: S3Request, header: str, default: int) -> int:
    if not re.fullmatch("[0-9]{1,9}", text := request.headers.get(header, str(default))):
        raise S3Error("InvalidArgument", f"{header} must be a whole number.")
    return int(text)
