"""The Transport that speaks HTTP, on aiohttp."""

import asyncio
import logging
import math
import os
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

import aiohttp
from aiohttp.abc import AbstractStreamWriter
from yarl import URL

from decastore_protocol.errors import NoAnswer, SettingsError
from decastore_protocol.formats.encoding import Bytes
from decastore_protocol.limits import KIB
from decastore_protocol.net.admission import Admission, Server, held_back
from decastore_protocol.net.body import Body
from decastore_protocol.net.connector import BoundedConnector
from decastore_protocol.net.resolver import Resolver
from decastore_protocol.net.shortages import (
    LocalShortage,
    is_shortage,
    open_file_limit,
    outlasts_shortages,
)
from decastore_protocol.net.transport import Reply

log = logging.getLogger(__name__)

CONNECT_TIMEOUT_S = 5.0
SHORTAGE_PATIENCE_S = 10.0
"""A request fails when a local shortage has let no request through for this long."""
SHORTAGE_PAUSE_S = 0.1
READ_BUFFER_BYTES = 256 * KIB


class HttpTransport:
    def __init__(self, ca_file: Path | None = None, own_cert: Path | None = None) -> None:
        """`own_cert` has a certificate and its key, for servers that ask for one."""
        self._tls = _tls_context(ca_file, own_cert) if ca_file or own_cert else None
        self._resolver = Resolver()
        self._session: aiohttp.ClientSession | None = None
        # The other half is left for files, and for the connections that a server accepts.
        self._max_connections = open_file_limit() // 2
        self._admission = Admission(self._max_connections)
        self._answered_at = -math.inf
        self._warned_at = -math.inf

    @asynccontextmanager
    async def post(
        self, url: str, headers: Mapping[str, str], body: Sequence[Bytes], stall_s: float
    ) -> AsyncIterator[Reply]:
        origin = URL(url).origin()
        try:
            async with self._admission.turn(str(origin)) as server:
                send = partial(self._send, url, headers, body, stall_s)
                async with await self._send_with_retries(server, send) as response:
                    yield Reply(response.status, Body(partial(next_piece, response.content)))
        except (aiohttp.ClientError, TimeoutError) as error:
            raise NoAnswer(f"{origin} {_explain(error)}.") from error

    async def close(self) -> None:
        if self._session is not None:
            await self._session.close()
            await self._resolver.close()
            self._session = None

    async def _send_with_retries(
        self, server: Server, send: Callable[[], Awaitable[aiohttp.ClientResponse]]
    ) -> aiohttp.ClientResponse:
        """Sends a request, and retries after failures that are not the server's fault: a local
        shortage, or (once) a pooled connection that turns out to be dead.
        """
        clock = asyncio.get_running_loop().time
        began_at, resent = clock(), False
        while True:
            server.silent_since = min(server.silent_since, clock())
            try:
                response = await send()
            except (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError) as error:
                if isinstance(error, OSError) and is_shortage(error):
                    server.silent_since = math.inf
                    with held_back(server):
                        await self._wait_out(LocalShortage(error.errno or 0), began_at)
                elif resent or isinstance(error, aiohttp.ClientConnectorError):
                    raise
                else:  # A pooled connection can have died with an earlier run of the server.
                    resent = True
            else:
                server.silent_since, self._answered_at = math.inf, clock()
                return response

    async def _wait_out(self, shortage: LocalShortage, began_at: float) -> None:
        """Closes idle connections and pauses. Raises `shortage` if it has gone on for too long."""
        now = asyncio.get_running_loop().time()
        if now - max(began_at, self._answered_at) >= SHORTAGE_PATIENCE_S:
            if not outlasts_shortages.get():
                raise shortage from None
            if now - self._warned_at >= SHORTAGE_PATIENCE_S:
                self._warned_at = now
                log.warning("%s", shortage.strerror)
        if self._session and isinstance(self._session.connector, BoundedConnector):
            self._session.connector.close_idle()
        await asyncio.sleep(SHORTAGE_PAUSE_S)

    async def _send(
        self, url: str, headers: Mapping[str, str], body: Sequence[Bytes], stall_s: float
    ) -> aiohttp.ClientResponse:
        if self._session is None:
            self._session = aiohttp.ClientSession(
                connector=BoundedConnector(self._max_connections, self._resolver),
                cookie_jar=aiohttp.DummyCookieJar(),
                auto_decompress=False,
                read_bufsize=READ_BUFFER_BYTES,
                skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent"),
            )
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
    """The operating system's message for an error, without the addresses that asyncio adds."""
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
