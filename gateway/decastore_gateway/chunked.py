"""Takes the aws-chunked framing off a body, checking its signatures if it has them."""

import hashlib
import re
from collections.abc import AsyncIterator

from decastore_gateway.errors import S3Error
from decastore_gateway.signing import Chain
from decastore_protocol.limits import KIB
from decastore_protocol.net.body import Body

MAX_LINE_BYTES = 4 * KIB
MAX_TRAILER_LINES = 16
PIECE_BYTES = 256 * KIB

_CHUNK_HEAD = re.compile(rb"([0-9a-fA-F]{1,15})(?:;chunk-signature=([0-9a-f]{64}))?")
_TRAILER_SIGNATURE = "x-amz-trailer-signature"


async def unframed(
    body: Body, chain: Chain | None, trailers: dict[str, str]
) -> AsyncIterator[memoryview]:
    """Yields the body's data, and fills in `trailers` at the end.

    A chunk's bytes are yielded before its signature is checked, so the caller must commit nothing
    until the iteration has ended.
    """
    while True:
        head = _CHUNK_HEAD.fullmatch(await body.line(MAX_LINE_BYTES) or b"")
        if head is None:
            raise _broken()
        size_bytes, sha256 = int(head[1], 16), hashlib.sha256()
        for start in range(0, size_bytes, PIECE_BYTES):
            for piece in await body.pieces(min(PIECE_BYTES, size_bytes - start)):
                if chain:
                    sha256.update(piece)
                yield piece
        if chain:
            chain.require_chunk(sha256.hexdigest(), (head[2] or b"").decode())
        if size_bytes == 0:
            break
        if await body.line(MAX_LINE_BYTES) != b"":
            raise _broken()
    await _read_trailers(body, chain, trailers)


async def _read_trailers(body: Body, chain: Chain | None, trailers: dict[str, str]) -> None:
    for _ in range(MAX_TRAILER_LINES):
        if (line := await body.line(MAX_LINE_BYTES)) is None:
            break
        if line:
            name, value = line.decode("latin-1").partition(":")[::2]
            trailers[name.strip().lower()] = value.strip()
    await body.end()
    signature = trailers.pop(_TRAILER_SIGNATURE, "")
    if chain and trailers:
        canonical = "".join(f"{name}:{value}\n" for name, value in sorted(trailers.items()))
        chain.require_trailer(canonical.encode("latin-1"), signature)


def _broken() -> S3Error:
    return S3Error("IncompleteBody", "The body is not in the aws-chunked form that it declares.")
