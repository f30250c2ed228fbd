"""GetObject and HeadObject."""

import logging
import re
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress

from aiohttp import web

from decastore_gateway import checksums, headers, labels, locks, sse, versions
from decastore_gateway.access import open_readable
from decastore_gateway.errors import FAILURES, S3Error
from decastore_gateway.keys import denial
from decastore_gateway.request import S3Request
from decastore_gateway.transfers.download import PIECE_BYTES, Download, fetch
from decastore_protocol.formats.records import Manifest
from decastore_protocol.limits import KIB, MAX_PARTS
from decastore_protocol.net.peers import WaitingForPeer, limit_unsent
from decastore_protocol.net.web_server import send
from decastore_protocol.phrases import printable

log = logging.getLogger(__name__)

UNSENT_BYTES = 256 * KIB

_RANGE = re.compile(r"bytes=([0-9]{0,19})-([0-9]{0,19})")


async def get(request: S3Request) -> web.StreamResponse:
    if sse.HEADER in request.headers:
        raise S3Error("InvalidArgument", f"{sse.HEADER} is for writes. A read needs none.")
    wants_body = request.http.method == "GET"
    reader = await open_readable(
        request, request.bucket, request.key, request.version, 0 if wants_body else None
    )
    # Otherwise a link could have any public object shown as a page.
    if request.signer.key is None and any(name.startswith("response-") for name in request.query):
        raise S3Error("InvalidRequest", "Only a signed request can override the reply's headers.")
    manifest = reader.manifest
    headers.require_conditions(request.headers, manifest)
    reply = headers.describing(manifest, request.query) | versions.of_read(
        manifest, request.version
    )
    reply |= sse.describing(request, encrypted=manifest.encryption is not None)
    if not denial(request.signer.key, request.bucket, writing=False):
        reply |= locks.describing(manifest)
        if tags := labels.tags_of(manifest.attributes):
            reply["x-amz-tagging-count"] = str(len(tags))
    if "partNumber" in request.query:
        selected: range | None = _part(request, manifest)
        reply |= (
            {"x-amz-mp-parts-count": str(len(manifest.parts))} if manifest.parts[0].number else {}
        )
    else:
        selected = _range(request, manifest)
    await sse.unlock(request, reader)
    if selected:
        reply["Content-Range"] = f"bytes {selected[0]}-{selected[-1]}/{manifest.size_bytes}"
    if request.headers.get("x-amz-checksum-mode", "").upper() == "ENABLED":
        reply |= _checksum(request, manifest, ranged=bool(selected))
    status = 206 if selected else 200
    selected = range(manifest.size_bytes) if selected is None else selected
    if wants_body and len(selected) <= PIECE_BYTES:
        body = b"".join(await fetch(reader, selected, request.gateway.memory))
        return await _send_whole(request, web.Response(status=status, headers=reply, body=body))
    response = web.StreamResponse(status=status, headers=reply)
    response.content_length = len(selected)
    if wants_body:
        await _send(request, response, Download(reader, selected, request.gateway.memory).pieces())
    return response


async def _send_whole(request: S3Request, response: web.Response) -> web.Response:
    """Sends the head and the body in one write, while the request still holds its place."""
    with suppress(ConnectionError), WaitingForPeer():
        await request.begin_reply(response)
        await response.write_eof()
    return response


async def _send(
    request: S3Request, response: web.StreamResponse, pieces: AsyncGenerator[bytes, None]
) -> None:
    """Streams the body.

    A failure before the first byte becomes an error reply. After that the status has been sent, so
    the connection is aborted to show the client that the body is incomplete.
    """
    async with aclosing(pieces):
        first = await anext(pieces, b"")
        try:
            if request.http.transport:
                limit_unsent(request.http.transport, UNSENT_BYTES)
            await request.begin_reply(response)
            await send(response, first)
            del first
            async for piece in pieces:
                await send(response, piece)
        except (*FAILURES, ConnectionError) as error:
            if isinstance(error, FAILURES):
                log.warning("Request %s was cut short: %s", request.id, printable(str(error)))
            if request.http.transport:
                request.http.transport.abort()


def _checksum(request: S3Request, manifest: Manifest, *, ranged: bool) -> dict[str, str]:
    """The headers with the checksum of the bytes that are sent, if one is stored."""
    attributes = manifest.attributes
    if "partNumber" not in request.query:
        sums = {} if ranged else checksums.among(attributes)
    elif manifest.parts[0].number:
        sums = checksums.of_part(attributes, int(request.query["partNumber"]))
    else:
        sums = checksums.among(attributes)
    found = {checksums.HEADER_PREFIX + name: value for name, value in sums.items()}
    if found and (kind := attributes.get(checksums.TYPE_HEADER)):
        found[checksums.TYPE_HEADER] = kind
    return found


def _range(request: S3Request, manifest: Manifest) -> range | None:
    """Returns the bytes that the Range header selects, or None for the whole object.

    As HTTP requires, the header is ignored if it is malformed or If-Range names another version.
    """
    match, size = _RANGE.fullmatch(request.headers.get("Range", "").strip()), manifest.size_bytes
    first, last = match.groups() if match else ("", "")
    current = request.headers.get("If-Range") in (None, *headers.validators(manifest).values())
    if not (current and (first or last)) or (first and last and int(last) < int(first)):
        return None
    if first:
        selected = range(int(first), min(size, int(last) + 1) if last else size)
    else:
        selected = range(max(0, size - int(last)), size)
    if not selected:
        raise S3Error(
            "InvalidRange",
            "The range lies outside the object.",
            {"Content-Range": f"bytes */{size}"},
            {"RangeRequested": request.headers["Range"], "ActualObjectSize": str(size)},
        )
    return selected


def _part(request: S3Request, manifest: Manifest) -> range:
    number = request.number("partNumber", 1, 1, MAX_PARTS)
    if "Range" in request.headers:
        raise S3Error("InvalidRequest", "Ask for a range or for a part, not both.")
    if number > len(manifest.parts):
        raise S3Error("InvalidPart", f"The object has {len(manifest.parts)} parts.")
    sizes = manifest.part_sizes[:number]
    return range(sum(sizes[:-1]), sum(sizes))
