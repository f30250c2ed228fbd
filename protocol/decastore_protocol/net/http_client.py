"""The Transport that speaks HTTP, on aiohttp."""

import asyncio
import os
import ssl
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

import aiohttp
from aiohttp.abc import AbstractStreamWriter
from yarl import URL

from decastore_protocol.encoding import Bytes
from decastore_protocol.errors import NoAnswer, SettingsError
from decastore_protocol.limits import KIB
from decastore_protocol.net.body import Body
from decastore_protocol.net.resolver import Resolver
from decastore_protocol.net.transport import Reply

CONNECT_TIMEOUT_S = 5.0
MAX_CONNECTIONS_PER_SERVER = 64
DNS_CACHE_S = 1  # A container that is replaced comes back at another address.
READ_BUFFER_BYTES = 256 * KIB


class HttpTransport:
    def __init__(self, ca_file: Path | None = None, own_cert: Path | None = None) -> None:
        """`own_cert` has a certificate and its key, for servers that ask for one."""
        self._tls = _tls_context(ca_file, own_cert) if ca_file or own_cert else None
        self._resolver = Resolver()
        self._session: aiohttp.ClientSession | None = None

    @asynccontextmanager
    async def post(
        self, url: str, headers: Mapping[str, str], body: Sequence[Bytes], stall_s: float
    ) -> AsyncIterator[Reply]:
        try:
            try:
                response = await self._send(url, headers, body, stall_s)
            except (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError) as error:
                if isinstance(error, aiohttp.ClientConnectorError):
                    raise
                # A pooled connection can have died with an earlier run of the server.
                response = await self._send(url, headers, body, stall_s)
            async with response:
                yield Reply(response.status, Body(partial(next_piece, response.content)))
        except (aiohttp.ClientError, TimeoutError) as error:
            raise NoAnswer(f"{URL(url).origin()} {_explain(error)}.") from error

    async def close(self) -> None:
        if self._session is not None:
            await self._session.close()
            await self._resolver.close()
            self._session = None

    async def _send(
        self, url: str, headers: Mapping[str, str], body: Sequence[Bytes], stall_s: float
    ) -> aiohttp.ClientResponse:
        if self._session is None:
            self._session = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(
                    limit=0,
                    limit_per_host=MAX_CONNECTIONS_PER_SERVER,
                    ttl_dns_cache=DNS_CACHE_S,
                    resolver=self._resolver,
                ),
                cookie_jar=aiohttp.DummyCookieJar(),
                auto_decompress=False,
                read_bufsize=READ_BUFFER_BYTES,
                skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent"),
            )
        if self._tls is None and url.lower().startswith("https:"):
            # Not aiohttp's default context, which the command leaves empty to start sooner.
            self._tls = _tls_context(None, None)
        timeout = aiohttp.ClientTimeout(
            sock_connect=min(stall_s, CONNECT_TIMEOUT_S), sock_read=stall_s
        )
        return await self._session.post(
            url,
            headers=headers,
            data=_Pieces(body, stall_s),
            timeout=timeout,
            allow_redirects=False,
            ssl=self._tls or True,
        )


async def next_piece(stream: aiohttp.StreamReader) -> bytes:
    """The next bytes as they were received; `readany` would copy them to join them."""
    while not stream.at_eof():
        if piece := (await stream.readchunk())[0]:
            return piece
    return b""


class _Pieces(aiohttp.Payload):
    """Sends buffers without joining them. aiohttp has no timeout of its own for writes."""

    _autoclose = True

    def __init__(self, pieces: Sequence[Bytes], stall_s: float) -> None:
        super().__init__(pieces, content_type="application/octet-stream")
        self._size = sum(map(len, pieces))
        self._stall_s = stall_s

    async def write(self, writer: AbstractStreamWriter) -> None:
        for piece in self._value:
            async with asyncio.timeout(self._stall_s):
                await writer.write(piece)

    def decode(self, encoding: str = "utf-8", errors: str = "strict") -> str:
        return b"".join(self._value).decode(encoding, errors)


def _tls_context(ca_file: Path | None, own_cert: Path | None) -> ssl.SSLContext:
    loading = ca_file
    try:
        context = ssl.create_default_context(cafile=ca_file)
        if loading := own_cert:
            context.load_cert_chain(loading)
    except OSError as error:
        raise SettingsError(f"Cannot load {loading}: {error.strerror}. Give a PEM file.") from None
    return context


def os_reason(error: OSError) -> str:
    """The system's own words, without the addresses that asyncio wraps around them."""
    number = error.errno or 0
    return os.strerror(number) if number > 0 else str(error.strerror)


def _explain(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "did not answer in time"
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        reason = getattr(error.certificate_error, "verify_message", "")
        return f"has a certificate that is not trusted ({reason}); set ca_file"
    if isinstance(error, aiohttp.ClientSSLError):
        return "does not speak TLS; check https against http"
    if isinstance(error, aiohttp.ClientConnectorError):
        return f"cannot be reached ({os_reason(error)})"
    return "closed the connection"
