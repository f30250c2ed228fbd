"""The gateway's HTTP server. It authenticates a request, runs its operation and renders errors."""

import asyncio
import logging

from aiohttp import web

from decastore import Client
from decastore.backend import Backend
from decastore_gateway import access, cors
from decastore_gateway.addressing import Address
from decastore_gateway.errors import FAILURES, S3Error, slow_down
from decastore_gateway.keys import Keys
from decastore_gateway.replies import error_reply
from decastore_gateway.request import Gateway, S3Request
from decastore_gateway.routing import operation_for
from decastore_gateway.settings import GatewaySettings
from decastore_gateway.transfers.memory import Memory
from decastore_protocol.limits import KIB
from decastore_protocol.net.web_server import Service, listening
from decastore_protocol.runtime import ids

log = logging.getLogger(__name__)

LIVENESS_PATH = "/_livez"
"""This cannot be mistaken for a bucket, since no bucket's name begins with an underscore."""
MAX_REQUESTS = 512
READ_BUFFER_BYTES = 128 * KIB


async def serve_gateway(settings: GatewaySettings) -> None:
    """Serve until cancelled."""
    client = Client(
        settings.coordinators,
        settings.credential(),
        ca_file=settings.ca_file,
        external=settings.external,
        cluster=settings.cluster,
    )
    async with client, listening(gateway_service(Backend(client), settings), settings) as url:
        log.info("The S3 gateway is at %s", url)
        await asyncio.Future()


def gateway_service(backend: Backend, settings: GatewaySettings) -> Service:
    keys = Keys(backend, settings.credential())
    gateway = Gateway(backend, settings, keys, backend.settings, Memory())
    return Service(
        handle=lambda http: _handle(gateway, http),
        liveness_path=LIVENESS_PATH,
        overloaded=lambda: error_reply(slow_down("The gateway is busy."), _request_id()),
        max_requests=MAX_REQUESTS,
        idle_s=settings.idle_timeout,
        read_buffer_bytes=READ_BUFFER_BYTES,
    )


async def _handle(gateway: Gateway, http: web.BaseRequest) -> web.StreamResponse:
    request_id = _request_id()
    reply_headers = {"x-amz-request-id": request_id}
    try:
        response = await _serve(gateway, http, request_id, reply_headers)
    except FAILURES as error:
        response = error_reply(S3Error.of(error), request_id)
    except ConnectionError:  # The client has left, and will not see this.
        response = web.Response(status=400)
    if not response.prepared:
        response.headers.update(reply_headers)
        if not http.content.at_eof():  # An unread body must not be parsed as a request.
            response.force_close()
    return response


async def _serve(
    gateway: Gateway, http: web.BaseRequest, request_id: str, reply_headers: dict[str, str]
) -> web.StreamResponse:
    address = Address.parse(http.headers.get("Host", ""), http.raw_path, gateway.settings.domains)
    if http.method == "OPTIONS":
        return await cors.preflight(gateway.buckets, address.bucket, http.headers)
    # First of all, since a page can read an error only if that has these headers too.
    reply_headers |= await cors.reply_headers(gateway.buckets, address.bucket, http)
    headers = address.with_options(http.headers)
    operation = operation_for(http.method, address, headers)
    signer = await access.authenticate(gateway, http.method, address, http.headers)
    address.require_valid_bucket()
    request = S3Request(
        id=request_id,
        http=http,
        bucket=address.bucket,
        key=address.key,
        query=dict(address.parameters),
        headers=headers,
        signer=signer,
        gateway=gateway,
        reply_headers=reply_headers,
    )
    await access.authorize(request, operation.open_to)
    return await operation.run(request)


def _request_id() -> str:
    return ids.random_hex(8).upper()
