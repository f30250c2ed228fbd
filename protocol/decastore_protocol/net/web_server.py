"""Serves a handler of aiohttp's, which is what the S3 gateway is, within the limits on peers."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial

from aiohttp import web
from aiohttp.http import HttpProcessingError

from decastore_protocol.config.settings import ServerSettings
from decastore_protocol.errors import CorruptData
from decastore_protocol.formats.encoding import Bytes
from decastore_protocol.limits import KIB
from decastore_protocol.net.listener import accepting
from decastore_protocol.net.peers import Overloaded, Peers, WaitingForPeer
from decastore_protocol.net.shortages import outlasts_shortages

SHUTDOWN_TIMEOUT_S = 1.0
MAX_HEADERS = 256
"""Enough for the most metadata that an object may have, with a header for each entry."""
MAX_HEADER_BYTES = 16 * KIB

Handle = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]


@dataclass(frozen=True)
class Service:
    """What a server answers with, and how it treats its peers."""

    handle: Handle
    liveness_path: str
    """A request for this needs no place, so it is answered however busy the server is."""
    overloaded: Callable[[], web.StreamResponse]
    max_requests: int
    idle_s: float
    read_buffer_bytes: int


class _Server(web.Server):
    def __init__(self, service: Service, peers: Peers) -> None:
        super().__init__(
            partial(_admit, service, peers),
            handler_cancellation=True,  # Work stops when its peer leaves.
            access_log=None,
            auto_decompress=False,
            read_bufsize=service.read_buffer_bytes,
            max_headers=MAX_HEADERS,
            max_field_size=MAX_HEADER_BYTES,
            max_line_size=MAX_HEADER_BYTES,
        )
        self._peers = peers

    def connection_made(self, handler: web.RequestHandler, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        self._peers.opened(handler, transport.abort, transport)

    def connection_lost(
        self, handler: web.RequestHandler, exc: BaseException | None = None
    ) -> None:
        self._peers.closed(handler)
        super().connection_lost(handler, exc)


@asynccontextmanager
async def listening(service: Service, settings: ServerSettings) -> AsyncIterator[str]:
    """Listen while the block runs, and give it the server's URL."""
    peers = Peers(service.max_requests, service.idle_s)
    server = _Server(service, peers)
    runner = web.ServerRunner(server, shutdown_timeout=SHUTDOWN_TIMEOUT_S)
    await runner.setup()
    try:
        async with accepting(server, peers, settings) as url:
            yield url
    finally:
        await runner.cleanup()


async def _admit(service: Service, peers: Peers, incoming: web.BaseRequest) -> web.StreamResponse:
    outlasts_shortages.set(False)  # Report a shortage to the caller instead of waiting.
    if incoming.raw_path == service.liveness_path and "Authorization" not in incoming.headers:
        peers.heard_from(incoming.protocol)
        return web.Response(text="ok\n")
    try:
        with await peers.place_for(incoming.protocol):
            return await service.handle(incoming)
    except Overloaded:
        response = service.overloaded()
        response.force_close()
        return response


async def send(outgoing: web.StreamResponse, piece: Bytes) -> None:
    with WaitingForPeer():
        await outgoing.write(piece)


async def receive(incoming: web.BaseRequest) -> bytes:
    try:
        with WaitingForPeer():
            # These are the bytes as they were received; `readany` would copy them to join them.
            while not incoming.content.at_eof():
                if piece := (await incoming.content.readchunk())[0]:
                    return piece
            return b""
    except (ConnectionError, HttpProcessingError, web.RequestPayloadError):
        raise CorruptData("The request's body was cut short.") from None
