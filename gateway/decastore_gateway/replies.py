"""Renders an error as S3's document."""

import logging

from aiohttp import web

from decastore_gateway.documents import Field, document
from decastore_gateway.errors import S3Error
from decastore_protocol.phrases import printable

log = logging.getLogger(__name__)


def error_reply(error: S3Error, request_id: str) -> web.Response:
    if error.status == 304:
        return web.Response(status=304, headers=error.headers)
    if error.status >= 500 and error.code not in ("NotImplemented", "SlowDown"):
        log.warning("Request %s failed: %s", request_id, printable(str(error)))
    fields: list[Field] = [
        ("Code", error.code),
        ("Message", printable(str(error).replace("\n", " "))),
        *error.details.items(),
        ("RequestId", request_id),
    ]
    return document("Error", fields, error.status, error.headers)
