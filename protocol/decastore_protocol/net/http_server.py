"""Serves a table of routes over HTTP/1.1, for a node or a coordinator.

Each connection has a task, which answers its requests one after another. A handler runs to its end
even if its peer leaves, since a commit must. `Peers` cuts the connections that keep it waiting.
"""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import aclosing, asynccontextmanager, suppress
from urllib.parse import unquote

from decastore_protocol.config.settings import ServerSettings
from decastore_protocol.errors import (
    CorruptData,
    DecastoreError,
    InvalidRequest,
    NoAnswer,
    Unreachable,
)
from decastore_protocol.formats.encoding import Bytes
from decastore_protocol.limits import MIB
from decastore_protocol.net.connection import Connection
from decastore_protocol.net.file_range import FileRange
from decastore_protocol.net.http_body import HttpBody
from decastore_protocol.net.http_heads import (
    MAX_HEAD_BYTES,
    RequestHead,
    http_date,
    parse_request_head,
    reply_head,
)
from decastore_protocol.net.listener import accepting
from decastore_protocol.net.peers import Overloaded, Peers, WaitingForPeer
from decastore_protocol.net.routes import LIVENESS, Request, Response, Routes, dispatch, refusal
from decastore_protocol.net.shortages import outlasts_shortages
from decastore_protocol.runtime.tasks import cancel_all

log = logging.getLogger(__name__)

MAX_REQUESTS = 256
IDLE_S = 60.0
INBOX_BYTES = 1 * MIB
LINGER_S = 10.0
"""For how long the unread rest of a request is taken and dropped after its reply.

Closing at once would reset the connection, and the peer might lose the reply.
"""
SHUTDOWN_TIMEOUT_S = 1.0

_ALIVE = Response([b"ok\n"], "text/plain; charset=utf-8")
_OVERLOADED = refusal(Unreachable("The server has too many requests at once. Try again."))
_MALFORMED = refusal(InvalidRequest("That is not a request of HTTP/1.1, or its head is too long."))
_CRASHED = Response([b"The server failed. See its log.\n"], "text/plain", 500)


@asynccontextmanager
async def serving(routes: Routes, settings: ServerSettings) -> AsyncIterator[str]:
    """Listens while the block runs, and gives it the server's URL."""
    server = _Server(routes)
    try:
        async with accepting(server.new_connection, server.peers, settings) as url:
            yield url
    finally:
        await server.shut_down()


class _Accepted(Connection):
    def __init__(
        self,
        scratch: memoryview,
        on_opened: Callable[[Connection], None],
        on_closed: Callable[[Connection], None],
    ) -> None:
        super().__init__("The client", scratch, on_closed)
        self._on_opened = on_opened

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._on_opened(self)


class _RequestBody(HttpBody):
    is_broken = False

    async def _next_piece(self) -> bytes:
        if self.is_complete:
            return b""
        try:
            with WaitingForPeer():
                return await super()._next_piece()
        except NoAnswer:
            self.is_broken = True
            raise CorruptData("The request's body was cut short.") from None

    async def drop_rest(self) -> bool:
        """Returns whether the body's end was reached, so that another request can follow."""
        if not (self.is_complete or self.is_broken):
            with suppress(TimeoutError):
                async with asyncio.timeout(LINGER_S):
                    while await super()._next_piece():
                        pass
        return self.is_complete


class _Server:
    def __init__(self, routes: Routes) -> None:
        self.peers = Peers(MAX_REQUESTS, IDLE_S)
        self._routes = routes
        self._scratch = memoryview(bytearray(INBOX_BYTES))
        self._tasks: dict[Connection, asyncio.Task[None]] = {}
        self._working: set[Connection] = set()
        self._is_stopping = False

    def new_connection(self) -> Connection:
        return _Accepted(self._scratch, self._opened, self.peers.closed)

    async def shut_down(self) -> None:
        """Gives the requests in progress a moment to finish, and cuts every connection."""
        self._is_stopping = True
        connections = dict(self._tasks)
        try:
            for connection in connections.keys() - self._working:
                connection.abort()
            if connections:
                await asyncio.wait(connections.values(), timeout=SHUTDOWN_TIMEOUT_S)
        finally:
            for connection in connections:
                connection.abort()
            await cancel_all(connections.values())

    def _opened(self, connection: Connection) -> None:
        self.peers.opened(connection, connection.abort, connection.transport)
        self._tasks[connection] = asyncio.ensure_future(self._serve(connection))

    async def _serve(self, connection: Connection) -> None:
        outlasts_shortages.set(False)  # Report a shortage to the caller instead of waiting.
        try:
            while not self._is_stopping and await self._serve_next(connection):
                if not connection.is_clean:  # Requests that are sent ahead must not hog the loop.
                    await asyncio.sleep(0)
            connection.transport.close()
            while await connection.receive(INBOX_BYTES):  # Until the peer has taken the reply.
                pass
        except NoAnswer:
            pass  # A reader hangs up when it has found another source, which is not worth logging.
        except Exception:
            log.exception("A reply failed")
        finally:
            connection.abort()
            del self._tasks[connection]

    async def _serve_next(self, connection: Connection) -> bool:
        """Answers one request, and returns whether another may follow."""
        # A TLS handshake has no blank line to wait for, so it is refused by its first byte.
        if not (first := await connection.peek()):
            return False
        may_be_http = first[:1].isupper() or first.startswith(b"\r")
        text = may_be_http and await connection.receive_until(b"\r\n\r\n", MAX_HEAD_BYTES)
        if not (head := parse_request_head(text or b"")):
            await _send(connection, _MALFORMED, None, keeps_alive=False)
            return False
        body, keeps_alive = _RequestBody(connection, head.framing), head.framing.keeps_alive
        self._working.add(connection)
        try:
            if head.target == LIVENESS[1] and "Authorization" not in head.headers:
                self.peers.heard_from(connection)  # It needs no place, however busy the server is.
                await _send(connection, _ALIVE, head, keeps_alive)
            else:
                with await self.peers.place_for(connection):
                    await self._answer(connection, head, body)
        except Overloaded:
            await _send(connection, _OVERLOADED, head, keeps_alive := False)
        finally:
            self._working.remove(connection)
        return await body.drop_rest() and keeps_alive

    async def _answer(self, connection: Connection, head: RequestHead, body: _RequestBody) -> None:
        path, _, query = head.target.partition("?")
        request = Request(head.headers, body, query)
        try:
            response = await dispatch(self._routes, head.method, unquote(path), request)
        except Exception:
            log.exception("%s failed", path)
            response = _CRASHED
        with WaitingForPeer():
            await _send(connection, response, head, head.framing.keeps_alive)
        if response.more is None:
            return
        try:
            async with aclosing(response.more) as more:
                async for piece in more:
                    if piece and not await _send_chunk(connection, head, piece):
                        return
            await _send_chunk(connection, head, b"")
        except DecastoreError as error:
            log.warning("%s was cut short: %s", path, error)
            connection.abort()


async def _send(
    connection: Connection, response: Response, asked: RequestHead | None, keeps_alive: bool
) -> None:
    """Sends the head and `response.body`. If there is more, the caller sends it in chunks."""
    headers = {"Content-Type": response.content_type, **response.headers}
    headers["Date"] = http_date(int(time.time()))
    pieces, size_bytes = list(response.body), sum(map(len, response.body))
    if not keeps_alive:
        headers["Connection"] = "close"
    if response.more is None:
        headers["Content-Length"] = str(size_bytes)
    elif asked and asked.knows_chunks:
        headers["Transfer-Encoding"] = "chunked"
        pieces = [b"%x\r\n" % size_bytes, *pieces, b"\r\n"] if size_bytes else []
    if asked and asked.method == "HEAD":
        pieces = []
    try:
        await _send_pieces(connection, [reply_head(response.status, headers), *pieces])
    except OSError as error:
        log.warning("A reply was cut short: %s", error.strerror)
        connection.abort()
    finally:
        for piece in response.body:
            if isinstance(piece, FileRange):
                piece.file.close()


async def _send_pieces(connection: Connection, pieces: list[Bytes | FileRange]) -> None:
    in_memory: list[Bytes] = []
    for piece in pieces:
        if isinstance(piece, FileRange):
            if not (await connection.send(in_memory) and await connection.send_file(piece)):
                return
            in_memory = []
        else:
            in_memory.append(piece)
    await connection.send(in_memory)


async def _send_chunk(connection: Connection, asked: RequestHead, piece: bytes) -> bool:
    """An empty piece ends the body. Returns False if the peer has hung up."""
    framed = [b"%x\r\n" % len(piece), piece, b"\r\n"] if asked.knows_chunks else [piece]
    with WaitingForPeer():
        return await connection.send(framed)
