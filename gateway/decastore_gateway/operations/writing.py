"""PutObject and CopyObject."""

from collections.abc import Mapping
from contextlib import aclosing
from functools import partial
from urllib.parse import parse_qsl, unquote

from aiohttp import web

from decastore.backend import CustomerKey, ObjectHandle
from decastore_gateway import checksums, headers, labels, locks, sse, versions
from decastore_gateway.access import open_readable
from decastore_gateway.documents import Field, document, timestamp
from decastore_gateway.errors import S3Error
from decastore_gateway.keys import denial
from decastore_gateway.payload import Payload, Summed
from decastore_gateway.request import S3Request
from decastore_gateway.transfers.download import Download
from decastore_gateway.transfers.intake import Intake
from decastore_gateway.transfers.keep_alive import kept_alive
from decastore_protocol.api.batches import COPY_OBJECTS, CopyObjects, CopyOrder
from decastore_protocol.errors import (
    Conflict,
    LeaseExpired,
    NeedsUpgrade,
    UnknownRoute,
    WriteRefused,
)
from decastore_protocol.formats.records import ETAG, TAG_PREFIX
from decastore_protocol.limits import PACK_BELOW_BYTES
from decastore_protocol.runtime import ids, wall_clock

COPY_SOURCE = "x-amz-copy-source"


async def put(request: S3Request) -> web.Response:
    payload, metadata = sized_payload(request), headers.metadata_in(request.headers)
    attributes = headers.content_headers_in(request.headers) | await asked_attributes(request)
    # A small body is read before the store is asked anything, and this client waits to be refused.
    if "Expect" in request.headers and (payload.declared_bytes or 0) < PACK_BELOW_BYTES:
        await request.require_bucket()
    stored = await store(request, payload, payload.algorithms, metadata, attributes)
    return web.Response(headers={"ETag": f'"{payload.etag}"', **stored})


async def copy(request: S3Request) -> web.StreamResponse:
    """The copy shares its source's bytes. Where the store cannot do that, they are stored anew."""
    new_metadata, new_tags = _replaces(request, "metadata"), _replaces(request, "tagging")
    reader, version = await open_source(request)
    source, asked = reader.manifest, request.headers.get(checksums.ALGORITHM_HEADER)
    attributes, encrypt = await asked_attributes(request), sse.asked_for(request)
    # Shared bytes keep their encryption, so any change of it means storing them anew.
    has_key = isinstance(encrypt, CustomerKey) or sse.has_customer_key(source.encryption)
    stays_encrypted = source.encryption is not None and not has_key
    may_share = stays_encrypted or not (has_key or encrypt)
    if new_metadata:
        metadata = headers.metadata_in(request.headers)
        attributes |= headers.content_headers_in(request.headers)
    elif (source.bucket, source.key) == (request.bucket, request.key) and not (
        asked or new_tags or version or encrypt or has_key
    ):
        raise S3Error(
            "InvalidRequest",
            "A copy onto itself must replace the metadata or the encryption, or name a version.",
        )
    else:
        metadata = source.metadata
        attributes |= {n: v for n, v in source.attributes.items() if n in headers.CONTENT_HEADERS}
    if not new_tags:
        attributes = {n: v for n, v in attributes.items() if not n.startswith(TAG_PREFIX)}
        # What is public of another's object is its bytes, and not its tags.
        if not denial(request.signer.key, source.bucket, writing=False):
            attributes |= labels.as_attributes(labels.tags_of(source.attributes))
    algorithms = (
        [checksums.algorithm_named(asked)] if asked else list(checksums.among(source.attributes))
    )

    async def work() -> web.Response:
        if may_share:
            shared = await _share(request, reader, algorithms, metadata, attributes)
            if shared is not None:
                return shared
        download = Download(reader, range(source.size_bytes), request.gateway.memory)
        async with aclosing(download.pieces()) as pieces:
            stream = Summed(pieces, algorithms)
            stored = await store(
                request, stream, algorithms, metadata, attributes, encrypt=stays_encrypted
            )
        return document("CopyObjectResult", copy_result(stream, algorithms), headers=stored)

    return await kept_alive(request, work(), makes_version=True)


async def _share(
    request: S3Request,
    reader: ObjectHandle,
    algorithms: list[str],
    metadata: Mapping[str, str],
    attributes: dict[str, str],
) -> web.Response | None:
    """Copies without moving a byte. None if the store is of format 1, or the source is unfit.

    The copy has the source's parts, and so its ETag and checksum. Only a checksum that the source
    lacks makes it necessary to read the bytes.
    """
    source = reader.manifest
    headers.within_limits(attributes)
    sums = {
        n: v
        for n, v in source.attributes.items()
        if n.startswith((checksums.HEADER_PREFIX, checksums.PARTS_ATTRIBUTE))
    }
    if algorithms != list(checksums.among(sums)):
        download = Download(reader, range(source.size_bytes), request.gateway.memory)
        async with aclosing(download.pieces()) as pieces:
            async for _ in (stream := Summed(pieces, algorithms)):
                pass
        sums = _sums_of(stream, algorithms)
    order = CopyOrder(
        source=source.version,
        bucket=request.bucket,
        key=request.key,
        metadata=dict(metadata),
        attributes={ETAG: headers.etag_of(source), **attributes, **sums},
        condition=headers.write_condition(request.headers),
        existing_bucket=True,
    )
    try:
        reply = await request.backend.call(COPY_OBJECTS, CopyObjects(ids.random_hex(16), (order,)))
    except (NeedsUpgrade, UnknownRoute):
        return None
    [copied] = reply.outcomes
    if copied.refusal is None:
        named = ((checksums.element_name(n), v) for n, v in checksums.among(sums).items())
        etag = f'"{headers.etag_of(source)}"'
        result = [("LastModified", timestamp(copied.committed_at)), ("ETag", etag), *named]
        described = sse.describing(request, encrypted=source.encryption is not None)
        described |= versions.of_write(copied.version_id)
        return document("CopyObjectResult", result, headers=described)
    # The source has just been replaced, lacks the write margin, or must be encrypted.
    if copied.refusal.error in (Conflict.code, WriteRefused.code):
        return None
    raise copied.refusal.as_error()


def _sums_of(stream: Summed, algorithms: list[str]) -> dict[str, str]:
    found = {checksums.HEADER_PREFIX + name: stream.checksum(name) for name in algorithms}
    return found | ({checksums.TYPE_HEADER: checksums.FULL_OBJECT} if found else {})


def _replaces(request: S3Request, what: str) -> bool:
    directive = request.headers.get(f"x-amz-{what}-directive", "COPY")
    if directive not in ("COPY", "REPLACE"):
        raise S3Error("InvalidArgument", f"x-amz-{what}-directive is COPY or REPLACE.")
    return directive == "REPLACE"


def sized_payload(request: S3Request, also: str | None = None) -> Payload:
    if not {"Content-Length", "Transfer-Encoding"} & {name.title() for name in request.headers}:
        raise S3Error("MissingContentLength", "The request needs a Content-Length.")
    return request.payload(also=also)


async def asked_attributes(request: S3Request) -> dict[str, str]:
    """The attributes for the tags, the ACL and the lock that a new object is to have."""
    return labels.labels_in(request.gateway, request.headers) | await locks.asked_for(request)


async def open_source(request: S3Request) -> tuple[ObjectHandle, str | None]:
    """Opens the source of a copy, and names it in the reply. Also returns the id asked for."""
    path, _, query = request.headers[COPY_SOURCE].partition("?")
    bucket, _, key = unquote(path, errors="surrogateescape").removeprefix("/").partition("/")
    if not (bucket and key):
        raise S3Error("InvalidArgument", f"{COPY_SOURCE} must be bucket/key.")
    version = versions.checked_id(dict(parse_qsl(query, keep_blank_values=True)).get("versionId"))
    try:
        reader = await open_readable(request, bucket, key, version, 0)
    except S3Error as error:
        if error.code == "MethodNotAllowed":
            raise S3Error("InvalidRequest", "A delete marker cannot be copied.") from None
        raise
    await sse.unlock(request, reader, sse.SOURCE_HEADERS)
    headers.require_conditions(request.headers, reader.manifest, f"{COPY_SOURCE}-")
    request.reply_headers.update(
        versions.of_read(reader.manifest, version, f"{COPY_SOURCE}-version-id")
    )
    return reader, version


def copy_result(stream: Summed, algorithms: list[str]) -> list[Field]:
    sums = ((checksums.element_name(name), stream.checksum(name)) for name in algorithms)
    return [("LastModified", timestamp(wall_clock.now())), ("ETag", f'"{stream.etag}"'), *sums]


async def store(
    request: S3Request,
    stream: Summed,
    algorithms: list[str],
    metadata: Mapping[str, str],
    attributes: dict[str, str],
    *,
    encrypt: bool = False,
) -> dict[str, str]:
    """Stores the stream as the request's object, and returns the headers for the reply.

    With `encrypt` it is encrypted even if the request does not ask for that.
    """
    sums = partial(_sums_of, stream, algorithms)
    headers.within_limits(attributes)
    try:
        with Intake(stream, request.gateway.memory) as data:
            stored = await request.backend.put(
                request.bucket,
                request.key,
                data,
                metadata=metadata,
                existing_bucket=True,
                size_bytes=stream.declared_bytes if isinstance(stream, Payload) else None,
                attributes=lambda: {ETAG: stream.etag, **attributes, **sums()},
                condition=headers.write_condition(request.headers),
                encrypt=sse.asked_for(request) or encrypt,
            )
    except LeaseExpired as error:
        raise S3Error("RequestTimeout", str(error)) from None
    described = sse.describing(request, encrypted=stored.encrypted)
    return (
        sums()
        | described
        | headers.survival(stored.survives)
        | versions.of_write(stored.version_id)
    )
