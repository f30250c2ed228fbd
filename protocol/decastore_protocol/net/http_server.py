"""Serves a table of routes over HTTP, on aiohttp."""

import asyncio
import logging
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, aclosing, asynccontextmanager
from dataclasses import dataclass
from functools import partial

from aiohttp import web
from aiohttp.http import HttpProcessingError

from decastore_protocol.config.settings import ServerSettings
from decastore_protocol.errors import CorruptData, DecastoreError, SettingsError, Unreachable
from decastore_protocol.formats.encoding import Bytes
from decastore_protocol.limits import KIB, MIB
from decastore_protocol.net.body import Body
from decastore_protocol.net.listener import Listener
from decastore_protocol.net.peers import CHECK_EVERY_S, Overloaded, Peers, waiting_for_peer
from decastore_protocol.net.routes import LIVENESS, Request, Routes, dispatch, refusal
from decastore_protocol.net.shortages import outlasts_shortages
from decastore_protocol.runtime.tasks import repeating

log = logging.getLogger(__name__)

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
    max_requests: int = 256
    idle_s: float = 60.0
    read_buffer_bytes: int = 1 * MIB
    cancel_on_hang_up: bool = False
    """Whether work stops when its peer leaves. A commit on a coordinator must run to its end."""


class _Server(web.Server):
    def __init__(self, service: Service, peers: Peers) -> None:
        super().__init__(
            partial(_admit, service, peers),
            handler_cancellation=service.cancel_on_hang_up,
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


def serving(routes: Routes, settings: ServerSettings) -> AbstractAsyncContextManager[str]:
    return listening(Service(partial(_handle, routes), LIVENESS[1], _overloaded), settings)


@asynccontextmanager
async def listening(service: Service, settings: ServerSettings) -> AsyncIterator[str]:
    """Listen while the block runs, and give it the server's URL."""
    peers = Peers(service.max_requests, service.idle_s)
    server = _Server(service, peers)
    runner = web.ServerRunner(server, shutdown_timeout=SHUTDOWN_TIMEOUT_S)
    tls = _tls_context(settings)
    await runner.setup()
    try:
        host = f"[{settings.host}]" if ":" in settings.host else settings.host
        async with (
            Listener(server, peers, tls).accepting(settings) as port,
            repeating(peers.check, CHECK_EVERY_S),
        ):
            yield f"{'https' if tls else 'http'}://{host}:{port}"
    finally:
        await runner.cleanup()


async def _admit(service: Service, peers: Peers, incoming: web.BaseRequest) -> web.StreamResponse:
    outlasts_shortages.set(False)  # Report a shortage to the caller instead of waiting.
    if incoming.raw_path == service.liveness_path and "Authorization" not in incoming.headers:
        peers.heard_from(incoming.protocol)
        return web.Response(text="ok\n")
    try:
        async with peers.place_for(incoming.protocol):
            return await service.handle(incoming)
    except Overloaded:
        response = service.overloaded()
        response.force_close()
        return response


def _overloaded() -> web.Response:
    reply = refusal(Unreachable("The server has too many requests at once. Try again."))
    return web.Response(status=reply.status, content_type=reply.content_type, body=reply.body[0])


async def _handle(routes: Routes, incoming: web.BaseRequest) -> web.StreamResponse:
    body = Body(partial(receive, incoming))
    request = Request(incoming.headers, body, incoming.rel_url.raw_query_string)
    response = await dispatch(routes, incoming.method, incoming.path, request)
    headers = {"Content-Type": response.content_type, **response.headers}
    if len(response.body) == 1 and response.more is None:
        return web.Response(status=response.status, headers=headers, body=response.body[0])
    outgoing = web.StreamResponse(status=response.status, headers=headers)
    if response.more is None:
        outgoing.content_length = sum(map(len, response.body))
    try:
        await outgoing.prepare(incoming)
        for piece in response.body:
            await send(outgoing, piece)
        if response.more is not None:
            async with aclosing(response.more) as more:
                async for piece in more:
                    await send(outgoing, piece)
    except (ConnectionError, DecastoreError) as error:
        # A reader hangs up when it has found another source, so that is not worth logging.
        if isinstance(error, DecastoreError):
            log.warning("%s was cut short: %s", incoming.path, error)
        if incoming.transport is not None:
            incoming.transport.abort()
    return outgoing


async def send(outgoing: web.StreamResponse, piece: Bytes) -> None:
    with waiting_for_peer():
        await outgoing.write(piece)


async def receive(incoming: web.BaseRequest) -> bytes:
    try:
        with waiting_for_peer():
            # These are the bytes as they were received; `readany` would copy them to join them.
            while not incoming.content.at_eof():
                if piece := (await incoming.content.readchunk())[0]:
                    return piece
            return b""
    except (ConnectionError, HttpProcessingError, web.RequestPayloadError):
        raise CorruptData("The request's body was cut short.") from None


def _tls_context(settings: ServerSettings) -> ssl.SSLContext | None:
    if settings.tls_cert is None:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(settings.tls_cert, settings.tls_key)
    except OSError as error:
        raise SettingsError(
            f"Cannot load {settings.tls_cert} with {settings.tls_key}: {error.strerror}. "
            "Give a PEM certificate and its own unencrypted key."
        ) from None
    return context
