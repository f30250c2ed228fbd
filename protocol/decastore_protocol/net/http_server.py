"""Serves a table of routes over HTTP, on aiohttp."""

import asyncio
import logging
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, aclosing, asynccontextmanager
from functools import partial

from aiohttp import web
from aiohttp.http import HttpProcessingError

from decastore_protocol.config.settings import ServerSettings
from decastore_protocol.errors import CorruptData, DecastoreError, SettingsError
from decastore_protocol.formats.encoding import Bytes
from decastore_protocol.limits import MIB
from decastore_protocol.net.body import Body
from decastore_protocol.net.http_client import next_piece, os_reason
from decastore_protocol.net.routes import Request, Routes, dispatch
from decastore_protocol.net.shortages import outlasts_shortages

log = logging.getLogger(__name__)

PEER_STALL_S = 60.0
SHUTDOWN_TIMEOUT_S = 1.0
READ_BUFFER_BYTES = 1 * MIB
LISTEN_BACKLOG = 1024
IDLE_CONNECTION_S = 75.0
MAX_REQUESTS_AT_ONCE = 256
"""Further requests wait, and hold no more memory than one read buffer each."""


Handle = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]


def serving(routes: Routes, settings: ServerSettings) -> AbstractAsyncContextManager[str]:
    return listening(partial(_handle, routes), settings)


@asynccontextmanager
async def listening(handle: Handle, settings: ServerSettings) -> AsyncIterator[str]:
    """Listen while the block runs, and give it the server's URL."""
    server = web.Server(
        partial(_admit, handle, asyncio.Semaphore(MAX_REQUESTS_AT_ONCE)),
        keepalive_timeout=IDLE_CONNECTION_S,
        access_log=None,
        auto_decompress=False,
        read_bufsize=READ_BUFFER_BYTES,
    )
    runner = web.ServerRunner(server, shutdown_timeout=SHUTDOWN_TIMEOUT_S)
    tls = _tls_context(settings)
    await runner.setup()
    try:
        site = web.TCPSite(
            runner, settings.host, settings.port, ssl_context=tls, backlog=LISTEN_BACKLOG
        )
        try:
            await site.start()
        except OSError as error:
            raise SettingsError(
                f"Cannot listen on {settings.host} port {settings.port}: {os_reason(error)}. "
                "Choose another with --host or --port."
            ) from None
        host = f"[{settings.host}]" if ":" in settings.host else settings.host
        yield f"{'https' if tls else 'http'}://{host}:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()


async def _admit(
    handle: Handle, places: asyncio.Semaphore, incoming: web.BaseRequest
) -> web.StreamResponse:
    outlasts_shortages.set(False)  # Report a shortage to the caller instead of waiting.
    async with places:
        return await handle(incoming)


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
    except (ConnectionError, TimeoutError, DecastoreError) as error:
        # A reader hangs up when it has found another source, so that is not worth logging.
        if isinstance(error, DecastoreError):
            log.warning("%s was cut short: %s", incoming.path, error)
        if incoming.transport is not None:
            incoming.transport.abort()
    return outgoing


async def send(outgoing: web.StreamResponse, piece: Bytes) -> None:
    async with asyncio.timeout(PEER_STALL_S):
        await outgoing.write(piece)


async def receive(incoming: web.BaseRequest) -> bytes:
    try:
        async with asyncio.timeout(PEER_STALL_S):
            return await next_piece(incoming.content)
    except (ConnectionError, TimeoutError, HttpProcessingError, web.RequestPayloadError):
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
