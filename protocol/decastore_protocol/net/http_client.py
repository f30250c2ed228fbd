"""The Transport that speaks HTTP."""

import asyncio
import logging
import math
import os
import ssl
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from functools import partial
from pathlib import Path

from decastore_protocol.errors import NoAnswer, SettingsError
from decastore_protocol.formats.encoding import Bytes
from decastore_protocol.net.admission import Admission, Server, held_back
from decastore_protocol.net.connection import Connection
from decastore_protocol.net.http_body import HttpBody, malformed
from decastore_protocol.net.http_heads import (
    MAX_HEAD_BYTES,
    ReplyHead,
    parse_reply_head,
    request_head,
)
from decastore_protocol.net.pool import Origin, Pool, split_url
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
MAX_INTERIM_REPLIES = 8


class _Exchange:
    """A class, since `asynccontextmanager` is a noticeable part of a small request's cost."""

    def __init__(self, begin: Callable[[], Awaitable[tuple[Reply, Callable[[], None]]]]) -> None:
        self._begin = begin

    async def __aenter__(self) -> Reply:
        reply, self._end = await self._begin()
        return reply

    async def __aexit__(self, *exception: object) -> None:
        self._end()


class HttpTransport:
    def __init__(self, ca_file: Path | None = None, own_cert: Path | None = None) -> None:
        """`own_cert` has a certificate and its key, for servers that ask for one."""
        tls = _tls_context(ca_file, own_cert) if ca_file or own_cert else None
        # The other half is left for files, and for the connections that a server accepts.
        max_connections = open_file_limit() // 2
        self._pool = Pool(max_connections, tls)
        self._admission = Admission(max_connections)
        self._answered_at = -math.inf
        self._warned_at = -math.inf

    def post(
        self, url: str, headers: Mapping[str, str], body: Sequence[Bytes], stall_s: float
    ) -> AbstractAsyncContextManager[Reply]:
        return _Exchange(partial(self._begin, url, headers, body, stall_s))

    async def close(self) -> None:
        await self._pool.close()

    async def _begin(
        self, url: str, headers: Mapping[str, str], body: Sequence[Bytes], stall_s: float
    ) -> tuple[Reply, Callable[[], None]]:
        """Returns the reply once its head has come, and what to call when done with it."""
        try:
            origin, path = split_url(url)
        except ValueError:
            raise NoAnswer(f"{url[:80]!r} is not the address of a server.") from None
        request = [request_head(origin.authority, path, headers, sum(map(len, body))), *body]
        turn = await self._admission.turn(origin.name)
        try:
            connection, head, is_reusable = await self._send(origin, turn.server, request, stall_s)
        except BaseException:
            turn.end()
            raise
        reply_body = HttpBody(connection, head.framing)

        def end() -> None:
            if is_reusable and reply_body.is_complete:
                self._pool.keep(connection)
            else:
                connection.abort()
            turn.end()

        return Reply(head.status, reply_body), end

    async def _send(
        self, origin: Origin, server: Server, request: Sequence[Bytes], stall_s: float
    ) -> tuple[Connection, ReplyHead, bool]:
        """Also returns whether the connection can carry another request after this reply.

        A request whose connection is closed before the answer is sent once more, since a pooled
        connection can have died with an earlier run of the server.
        """
        clock, is_resent = asyncio.get_running_loop().time, False
        while True:
            server.silent_since = min(server.silent_since, clock())
            idle = None if is_resent else self._pool.take_idle(origin)
            connection = idle or await self._connect(origin, server, stall_s)
            connection.stall_s = stall_s
            try:
                was_sent_whole = await connection.send(request, until_answered=True)
                head = await _receive_head(connection)
            except BaseException as error:
                hung_up = isinstance(error, NoAnswer) and connection.is_closed
                connection.abort()
                if is_resent or not hung_up:
                    raise
                is_resent = True
            else:
                server.silent_since, self._answered_at = math.inf, clock()
                return connection, head, was_sent_whole and head.framing.keeps_alive

    async def _connect(self, origin: Origin, server: Server, stall_s: float) -> Connection:
        """Opens a connection, and tries again while this machine lacks the means."""
        clock = asyncio.get_running_loop().time
        began_at = clock()
        while True:
            try:
                return await self._pool.connect(origin, min(stall_s, CONNECT_TIMEOUT_S))
            except OSError as error:
                if isinstance(error, ssl.SSLError) or not is_shortage(error):
                    raise NoAnswer(f"{origin.name} {_explain(error)}.") from error
                server.silent_since = math.inf
                with held_back(server):
                    await self._wait_out(LocalShortage(error.errno or 0), began_at)
                server.silent_since = min(server.silent_since, clock())

    async def _wait_out(self, shortage: LocalShortage, began_at: float) -> None:
        """Closes idle connections and pauses. Raises `shortage` if it has gone on for too long."""
        now = asyncio.get_running_loop().time()
        if now - max(began_at, self._answered_at) >= SHORTAGE_PATIENCE_S:
            if not outlasts_shortages.get():
                raise shortage from None
            if now - self._warned_at >= SHORTAGE_PATIENCE_S:
                self._warned_at = now
                log.warning("%s", shortage.strerror)
        self._pool.close_idle()
        await asyncio.sleep(SHORTAGE_PAUSE_S)


async def _receive_head(connection: Connection) -> ReplyHead:
    """Passes over interim replies, such as 100 Continue."""
    for _ in range(MAX_INTERIM_REPLIES):
        text = await connection.receive_until(b"\r\n\r\n", MAX_HEAD_BYTES)
        if not (head := parse_reply_head(text or b"")):
            break
        if head.status >= 200:
            return head
    raise malformed(connection)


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


def _explain(error: OSError) -> str:
    """Says why a connection could not be opened."""
    if isinstance(error, TimeoutError):
        return "did not answer in time"
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"has a certificate that is not trusted ({error.verify_message}); set ca_file"
    if isinstance(error, ssl.SSLError):
        return "does not speak TLS; check https against http"
    return f"cannot be reached ({os_reason(error)})"
