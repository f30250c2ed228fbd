"""Decodes a request's body into plain bytes, and computes its checksums as it streams.

The declared length and every checksum are verified before the stream ends. A put commits only after
that, so a body that is truncated or has a wrong checksum stores nothing.
"""

import asyncio
import hashlib
import re
from base64 import b64decode
from collections.abc import AsyncIterator, Iterable
from contextlib import suppress
from functools import partial

from aiohttp import web

from decastore_gateway import checksums
from decastore_gateway.addressing import Headers
from decastore_gateway.chunked import unframed
from decastore_gateway.errors import S3Error, unsupported
from decastore_gateway.signing import UNSIGNED_PAYLOAD, Chain
from decastore_gateway.transfers.intake import Intake
from decastore_gateway.transfers.memory import Memory
from decastore_protocol.errors import CorruptData
from decastore_protocol.formats.encoding import Bytes
from decastore_protocol.limits import MIB
from decastore_protocol.net.body import Body
from decastore_protocol.net.web_server import receive

BATCH_BYTES = 1 * MIB
MAX_DOCUMENT_BYTES = 8 * MIB

_SIGNED_CHUNKS = (
    "STREAMING-AWS4-HMAC-SHA256-PAYLOAD",
    "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER",
)
_CHUNKED = (*_SIGNED_CHUNKS, "STREAMING-UNSIGNED-PAYLOAD-TRAILER")


class Summed:
    """Passes a stream through, and computes its MD5 and other checksums in a thread."""

    def __init__(self, pieces: AsyncIterator[Bytes], algorithms: Iterable[str]) -> None:
        self._pieces = pieces
        self._md5 = hashlib.md5(usedforsecurity=False)
        self._sums = {name: checksums.ALGORITHMS[name]() for name in algorithms}
        self.size_bytes = 0

    @property
    def etag(self) -> str:
        return self._md5.hexdigest()

    def checksum(self, algorithm: str) -> str:
        return checksums.text_of(self._sums[algorithm].digest())

    async def __aiter__(self) -> AsyncIterator[Bytes]:
        batch: list[Bytes] = []
        summing, full_at = None, BATCH_BYTES
        async for piece in self._pieces:
            batch.append(piece)
            self.size_bytes += len(piece)
            if self.size_bytes >= full_at:
                if summing:
                    await summing
                summing = asyncio.get_running_loop().run_in_executor(None, self._add, batch)
                batch, full_at = [], self.size_bytes + BATCH_BYTES
            yield piece
        if summing:
            await summing
        self._add(batch)
        self._finished()

    def _add(self, batch: list[Bytes]) -> None:
        joined = b"".join(batch)  # One large update releases and retakes the GIL only once.
        self._md5.update(joined)
        for each in self._sums.values():
            each.update(joined)

    def _finished(self) -> None:
        """Called after the last byte, so that a subclass can verify the checksums."""


class Payload(Summed):
    """A request's body, which raises at its end if it does not match what the request declared."""

    def __init__(
        self,
        http: web.BaseRequest,
        headers: Headers,
        protection: str,
        chain: Chain | None,
        memory: Memory,
        *,
        also: str | None = None,
        checksum_headers: bool = True,
    ) -> None:
        """`protection` is the signed x-amz-content-sha256.

        `also` names an algorithm to compute even if the request gives no such checksum.
        """
        self._http, self._protection, self._memory = http, protection, memory
        self._trailers: dict[str, str] = {}
        self._given = checksums.among(headers) if checksum_headers else {}
        trailing = [
            checksums.algorithm_named(n) for n in headers.get("x-amz-trailer", "").split(",") if n
        ]
        self.algorithms = list(dict.fromkeys([*self._given, *trailing, *filter(None, [also])]))
        self._promised = [*self._given, *trailing]
        if len(self.algorithms) > 1:
            raise S3Error(
                "InvalidRequest", "Give one checksum, of the upload's algorithm if it has one."
            )
        self._given_md5 = _content_md5(headers)
        self._hashed = bool(re.fullmatch("[0-9a-fA-F]{64}", protection))
        unverifiable = chain is None and protection in _SIGNED_CHUNKS
        if unverifiable or not (self._hashed or protection in (UNSIGNED_PAYLOAD, *_CHUNKED)):
            raise unsupported(f"an x-amz-content-sha256 of {protection[:80]}")
        self.declared_bytes = _declared_bytes(http, chunked=protection in _CHUNKED)
        computed = [*self.algorithms, "sha256"] if self._hashed else self.algorithms
        super().__init__(self._decoded(chain), computed)

    async def whole(self, limit_bytes: int = MAX_DOCUMENT_BYTES) -> bytes:
        """Reads the whole body into memory. This is for XML documents, and has a size limit."""
        with Intake(self, self._memory) as intake:  # So that one which stalls goes to the spool.
            size_bytes, _ = await intake.admit(limit_bytes + 1)
            if size_bytes > limit_bytes:
                raise S3Error(
                    "MaxMessageLengthExceeded", f"The document is over {limit_bytes} bytes."
                )
            return b"".join([piece async for piece in intake])

    async def _decoded(self, chain: Chain | None) -> AsyncIterator[Bytes]:
        body = Body(partial(receive, self._http))
        try:
            await invite_body(self._http)
            signed = chain if self._protection in _SIGNED_CHUNKS else None
            async for piece in (
                unframed(body, signed, self._trailers)
                if self._protection in _CHUNKED
                else body.rest()
            ):
                yield piece
        except (CorruptData, ConnectionError) as error:
            raise S3Error("IncompleteBody", str(error)) from None

    def _finished(self) -> None:
        if self.declared_bytes not in (None, self.size_bytes):
            raise S3Error("IncompleteBody", "The body does not have the length that was declared.")
        if self._hashed and self._sums["sha256"].digest().hex() != self._protection.lower():
            raise S3Error(
                "XAmzContentSHA256Mismatch", "The body does not match x-amz-content-sha256."
            )
        if self._given_md5 not in (None, self._md5.digest()):
            raise S3Error("BadDigest", "The body does not match its Content-MD5.")
        given = self._given | checksums.among(self._trailers)
        for algorithm in {*self._promised, *given}:
            if algorithm not in self._promised or given.get(algorithm) != self.checksum(algorithm):
                raise S3Error("BadDigest", f"The body does not match its {algorithm.upper()}.")


async def invite_body(http: web.BaseRequest) -> None:
    """Tells a client that is waiting for it to send the body."""
    if http.headers.get("Expect", "").lower() == "100-continue":
        await http.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")


def _content_md5(headers: Headers) -> bytes | None:
    if (text := headers.get("Content-MD5")) is None:
        return None
    with suppress(ValueError):
        if len(digest := b64decode(text, validate=True)) == 16:
            return digest
    raise S3Error("InvalidDigest", "Content-MD5 is not the base64 of an MD5.")


def _declared_bytes(http: web.BaseRequest, *, chunked: bool) -> int | None:
    text = http.headers.get("x-amz-decoded-content-length")
    if not chunked:
        if text is not None:
            raise S3Error(
                "InvalidRequest", "An aws-chunked body needs a STREAMING x-amz-content-sha256."
            )
        return http.content_length
    if text is not None and not re.fullmatch("[0-9]{1,18}", text):
        raise S3Error("InvalidArgument", "x-amz-decoded-content-length is not a length.")
    return None if text is None else int(text)
