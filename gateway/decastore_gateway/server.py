"""The gateway's HTTP server. It authenticates a request, runs its operation and renders errors."""

import asyncio
import logging

from aiohttp import web

from decastore import Client
from decastore.backend import Backend
from decastore_gateway.addressing import Address
from decastore_gateway.budget import Budget
from decastore_gateway.documents import Field, document
from decastore_gateway.errors import S3Error
from decastore_gateway.request import S3Request, require_access, require_null_version
from decastore_gateway.routing import operation_for
from decastore_gateway.settings import GatewaySettings
from decastore_gateway.signing import SignedFields
from decastore_protocol.api.buckets import GET_KEY, KeyId
from decastore_protocol.api.reports import AccessKeyInfo
from decastore_protocol.errors import DecastoreError, InvalidRequest, NotFound
from decastore_protocol.grants import first_access_key
from decastore_protocol.limits import check_bucket
from decastore_protocol.net.http_server import listening
from decastore_protocol.net.shortages import LocalShortage
from decastore_protocol.phrases import printable
from decastore_protocol.runtime import ids, wall_clock

log = logging.getLogger(__name__)

LIVENESS_PATH = "/_livez"
"""This cannot be mistaken for a bucket, since no bucket's name begins with an underscore."""


async def serve_gateway(settings: GatewaySettings) -> None:
    """Serve until cancelled."""
    token = settings.credential()
    client = Client(
        settings.coordinators, token, ca_file=settings.ca_file, external=settings.external
    )
    gateway = Gateway(Backend(client), token, settings.domains)
    async with client, listening(gateway.handle, settings) as url:
        log.info("The S3 gateway is at %s", url)
        await asyncio.Future()


class Gateway:
    def __init__(self, backend: Backend, token: str, domains: tuple[str, ...]) -> None:
        self._backend = backend
        self._domains = domains
        self._budget = Budget()
        key_id, secret = first_access_key(token)
        self._own_key = AccessKeyInfo(key_id, False, None, 0.0, secret)

    async def handle(self, http: web.BaseRequest) -> web.StreamResponse:
        if http.raw_path == LIVENESS_PATH and "Authorization" not in http.headers:
            return web.Response(text="ok\n")
        request_id = ids.random_hex(8).upper()
        try:
            response = await self._serve(http, request_id)
        except (S3Error, DecastoreError) as error:
            response = _refusal(S3Error.of(error), request_id)
        except LocalShortage as error:
            response = _refusal(S3Error("ServiceUnavailable", str(error.strerror)), request_id)
        if not response.prepared:
            response.headers["x-amz-request-id"] = request_id
            if not http.content.at_eof():  # An unread body must not be parsed as a request.
                response.force_close()
        return response

    async def _serve(self, http: web.BaseRequest, request_id: str) -> web.StreamResponse:
        address = Address.parse(http.headers.get("Host", ""), http.raw_path, self._domains)
        operation = operation_for(http.method, address, http.headers)
        signed = SignedFields.of(address, http.headers, wall_clock.now())
        caller = await self._key(signed.key_id)
        chain = signed.verify(http.method, address, http.headers, caller.secret or "")
        require_access(caller, address.bucket, writing=http.method not in ("GET", "HEAD"))
        query = dict(address.parameters)
        require_null_version(query.get("versionId"))
        try:
            if address.bucket:
                check_bucket(address.bucket)
        except InvalidRequest as error:
            raise S3Error("InvalidBucketName", str(error)) from None
        request = S3Request(
            id=request_id,
            http=http,
            bucket=address.bucket,
            key=address.key,
            query=query,
            caller=caller,
            protection=signed.payload,
            chain=chain,
            backend=self._backend,
            budget=self._budget,
        )
        return await operation.run(request)

    async def _key(self, key_id: str) -> AccessKeyInfo:
        if key_id == self._own_key.id:
            return self._own_key
        try:
            return await self._backend.call(GET_KEY, KeyId(key_id))
        except NotFound:
            raise S3Error(
                "InvalidAccessKeyId", "There is no such access key, or it was revoked."
            ) from None


def _refusal(error: S3Error, request_id: str) -> web.Response:
    if error.status == 304:
        return web.Response(status=304, headers=error.headers)
    if error.status >= 500 and error.status != 501:
        log.warning("Request %s failed: %s", request_id, printable(str(error)))
    fields: list[Field] = [
        ("Code", error.code),
        ("Message", printable(str(error).replace("\n", " "))),
        ("RequestId", request_id),
    ]
    return document("Error", fields, error.status, error.headers)
