"""Keeps a connection alive during an operation that takes long and sends nothing, as S3 does.

After a moment the reply begins with the status 200, and blanks follow until the document is ready.
If the operation fails after that, the document is an Error, which S3's clients look out for. So a
client does not time out and go on to other things, while the operation is still running.

The id of a new version goes in a header, and is known only at the commit. So in a bucket with
versioning the reply is held back for longer.
"""

import asyncio
from collections.abc import Awaitable
from contextlib import suppress

from aiohttp import web

from decastore_gateway.documents import DECLARATION
from decastore_gateway.errors import FAILURES, S3Error
from decastore_gateway.replies import error_reply
from decastore_gateway.request import S3Request
from decastore_protocol.net.web_server import send
from decastore_protocol.runtime.tasks import cancel_all

FIRST_BYTE_AFTER_S = 2.0
VERSION_ID_WAIT_S = 18.0
"""With the wait above, this is less than the 30 s after which the least patient SDKs give up."""
BLANK_EVERY_S = 1.0


async def kept_alive(
    request: S3Request, work: Awaitable[web.Response], *, makes_version: bool = False
) -> web.StreamResponse:
    """Call it once the request's body has been read."""
    task = asyncio.ensure_future(work)
    patience = asyncio.ensure_future(_hold_back(request, makes_version=makes_version))
    try:
        await asyncio.wait([task, patience], return_when=asyncio.FIRST_COMPLETED)
        if task.done():
            return task.result()
        response = web.StreamResponse(headers={"Content-Type": "application/xml"})
        await request.begin_reply(response)
        await send(response, DECLARATION)
        while not (await asyncio.wait([task], timeout=BLANK_EVERY_S))[0]:
            await send(response, b" ")
        try:
            finished = task.result()
        except FAILURES as error:
            finished = error_reply(S3Error.of(error), request.id)
        if isinstance(finished.body, bytes):
            await send(response, finished.body.removeprefix(DECLARATION))
        return response
    finally:
        await cancel_all([task, patience])


async def _hold_back(request: S3Request, *, makes_version: bool) -> None:
    """Returns when the reply must begin."""
    await asyncio.sleep(FIRST_BYTE_AFTER_S)
    if makes_version:
        with suppress(TimeoutError, *FAILURES):
            async with asyncio.timeout(VERSION_ID_WAIT_S):
                settings = await request.gateway.buckets.get(request.bucket)
                if settings.rules.versioning == "enabled":
                    await asyncio.Future()
