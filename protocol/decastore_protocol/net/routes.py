"""The serving side: a server is a table from method and path to handler."""

import errno
import json
import logging
from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field

from decastore_protocol.errors import DecastoreError, NoSpace, UnknownRoute, Unreachable
from decastore_protocol.formats.encoding import Bytes, R, Record, decode, encode
from decastore_protocol.limits import MAX_REQUEST_BYTES
from decastore_protocol.net.body import Body
from decastore_protocol.net.file_range import FileRange
from decastore_protocol.net.shortages import LocalShortage, is_shortage

log = logging.getLogger(__name__)

LIVENESS = ("GET", "/livez")
"""Answers `ok` if the process is running. It is the one route that needs no credential."""


@dataclass(frozen=True)
class Request:
    headers: Mapping[str, str]
    body: Body
    query: str = ""

    @property
    def bearer(self) -> str:
        """The token or grant that came with the request, or the empty string."""
        scheme, _, credential = self.headers.get("Authorization", "").partition(" ")
        return credential.strip() if scheme.lower() == "bearer" else ""

    async def message(self, kind: type[R]) -> R:
        return decode(await self.body.whole(MAX_REQUEST_BYTES), kind)


@dataclass(frozen=True)
class Response:
    body: Sequence[Bytes | FileRange]
    content_type: str = "application/octet-stream"
    status: int = 200
    headers: Mapping[str, str] = field(default_factory=dict)
    more: AsyncGenerator[bytes, None] | None = None
    """The rest of a body of unknown length. If it raises, the connection is cut."""

    @classmethod
    def of(cls, record: Record) -> "Response":
        return cls([encode(record)], "application/vnd.msgpack")


Handler = Callable[[Request], Awaitable[Response]]
Routes = Mapping[tuple[str, str], Handler]


async def liveness(request: Request) -> Response:
    """Answers `ok`. It needs no token, so it reveals nothing except that the process is running."""
    return Response([b"ok\n"], "text/plain")


async def dispatch(routes: Routes, method: str, path: str, request: Request) -> Response:
    """Run the handler for a request. This is the one place where errors become replies."""
    try:
        handler = routes.get((method, path))
        if handler is None:
            raise UnknownRoute(
                f"{UnknownRoute.MESSAGE_START} Check the address, and upgrade the server if it is "
                "of an older release than the client."
            )
        return await handler(request)
    except DecastoreError as error:
        return refusal(error)
    except OSError as error:
        log.error("%s failed: %s", path, error)
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            return refusal(NoSpace("The server's disk is full. Free some space or add a node."))
        if is_shortage(error):
            cause = error.strerror if isinstance(error, LocalShortage) else f"{error.strerror}."
            return refusal(Unreachable(f"The server is short of resources, and says: {cause}"))
        return refusal(Unreachable(f"The server's disk failed: {error.strerror}."))


def refusal(error: DecastoreError) -> Response:
    body = json.dumps({"error": error.code, "message": str(error)}).encode()
    return Response([body], "application/json", error.http_status)
