"""PutObject and CopyObject."""

from collections.abc import Mapping
from contextlib import aclosing
from urllib.parse import parse_qsl, unquote

from aiohttp import web

from decastore.backend import ObjectHandle
from decastore_gateway import checksums, headers
from decastore_gateway.documents import Field, document, timestamp
from decastore_gateway.errors import S3Error
from decastore_gateway.payload import Payload, Summed
from decastore_gateway.request import S3Request, require_access, require_null_version
from decastore_protocol.errors import LeaseExpired
from decastore_protocol.formats.records import ETAG
from decastore_protocol.runtime import wall_clock

COPY_SOURCE = "x-amz-copy-source"


async def put(request: S3Request) -> web.Response:
    payload = sized_payload(request)
    metadata, content = (
        headers.metadata_in(request.headers),
        headers.content_headers_in(request.headers),
    )
    async with request.budget.reserve(payload.declared_bytes):
        sums = await _store(request, payload, payload.algorithms, metadata, content)
    return web.Response(headers={"ETag": f'"{payload.etag}"', **sums})


async def copy(request: S3Request) -> web.Response:
    """The bytes are read and stored anew, so that each object has shards of its own."""
    directive = request.headers.get("x-amz-metadata-directive", "COPY")
    if directive not in ("COPY", "REPLACE"):
        raise S3Error("InvalidArgument", "x-amz-metadata-directive is COPY or REPLACE.")
    reader = await open_source(request)
    source, asked = reader.manifest, request.headers.get(checksums.ALGORITHM_HEADER)
    if directive == "REPLACE":
        metadata, content = (
            headers.metadata_in(request.headers),
            headers.content_headers_in(request.headers),
        )
    elif (source.bucket, source.key) == (request.bucket, request.key) and not asked:
        raise S3Error("InvalidRequest", "A copy onto itself must replace the metadata.")
    else:
        metadata = source.metadata
        content = {
            name: value
            for name, value in source.attributes.items()
            if name in headers.CONTENT_HEADERS
        }
    algorithms = (
        [checksums.algorithm_named(asked)] if asked else list(checksums.among(source.attributes))
    )
    async with (
        request.budget.reserve(source.size_bytes, pipelines=2),
        aclosing(reader.pieces(range(source.size_bytes))) as pieces,
    ):
        stream = Summed(pieces, algorithms)
        await _store(request, stream, algorithms, metadata, content)
    return document("CopyObjectResult", copy_result(stream, algorithms))


def sized_payload(request: S3Request, also: str | None = None) -> Payload:
    if not {"Content-Length", "Transfer-Encoding"} & {name.title() for name in request.headers}:
        raise S3Error("MissingContentLength", "The request needs a Content-Length.")
    return request.payload(also=also)


async def open_source(request: S3Request) -> ObjectHandle:
    path, _, query = request.headers[COPY_SOURCE].partition("?")
    bucket, _, key = unquote(path, errors="surrogateescape").removeprefix("/").partition("/")
    if not (bucket and key):
        raise S3Error("InvalidArgument", f"{COPY_SOURCE} must be bucket/key.")
    require_null_version(dict(parse_qsl(query)).get("versionId"))
    require_access(request.caller, bucket, writing=False)
    reader = await request.open(bucket, key, 0)
    headers.require_conditions(request.headers, reader.manifest, f"{COPY_SOURCE}-")
    return reader


def copy_result(stream: Summed, algorithms: list[str]) -> list[Field]:
    sums = ((checksums.element_name(name), stream.checksum(name)) for name in algorithms)
    return [("LastModified", timestamp(wall_clock.now())), ("ETag", f'"{stream.etag}"'), *sums]


async def _store(
    request: S3Request,
    stream: Summed,
    algorithms: list[str],
    metadata: Mapping[str, str],
    content: dict[str, str],
) -> dict[str, str]:
    """Stores the stream as the request's object, and returns the headers for the reply."""

    def sums() -> dict[str, str]:
        found = {checksums.HEADER_PREFIX + name: stream.checksum(name) for name in algorithms}
        return found | ({checksums.TYPE_HEADER: checksums.FULL_OBJECT} if found else {})

    try:
        stored = await request.backend.put(
            request.bucket,
            request.key,
            stream,
            metadata=metadata,
            existing_bucket=True,
            attributes=lambda: {ETAG: stream.etag, **content, **sums()},
            condition=headers.write_condition(request.headers),
        )
    except LeaseExpired as error:
        raise S3Error("RequestTimeout", str(error)) from None
    return sums() | headers.survival(stored.survives)
