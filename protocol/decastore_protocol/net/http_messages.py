"""The HTTP/1.1 that a client needs: a POST's head, and a reply in any of the three framings.

A reply is framed by its length, by chunks, or by the end of the connection. decastore's servers use
the first two; etcd and proxies may use any. What cannot be parsed raises NoAnswer.
"""

import re
from collections.abc import AsyncGenerator, Mapping, Sequence
from dataclasses import dataclass

from decastore_protocol.errors import NoAnswer
from decastore_protocol.limits import KIB
from decastore_protocol.net.body import Body
from decastore_protocol.net.connection import INBOX_BYTES, Connection

MAX_HEAD_BYTES = 32 * KIB
MAX_LINE_BYTES = 8 * KIB
MAX_TRAILERS = 64
MAX_INTERIM_REPLIES = 8

_STATUS = re.compile(rb"http/1\.([01]) ([1-5][0-9][0-9])(?: |\r|\Z)")
_FRAMING = re.compile(rb"\r\n(content-length|transfer-encoding|connection):([^\r]*)")
_LENGTH = re.compile(rb"[0-9]{1,18}")
_CHUNK_SIZE = re.compile(rb"([0-9a-fA-F]{1,15})[ \t]*(?:;|\Z)")


@dataclass(frozen=True)
class ReplyHead:
    status: int
    length_bytes: int | None
    is_chunked: bool
    keeps_alive: bool


def request_head(host: str, path: str, headers: Mapping[str, str], length_bytes: int) -> bytes:
    lines = [f"POST {path} HTTP/1.1", f"Host: {host}", f"Content-Length: {length_bytes}"]
    lines += map(": ".join, {"Content-Type": "application/octet-stream", **headers}.items())
    if not "".join(lines).isprintable():
        raise ValueError("A request's path or header has a control character.")
    return "\r\n".join([*lines, "\r\n"]).encode()


def parse_reply_head(head: bytes) -> ReplyHead | None:
    """Parses all that precedes the blank line. None if it is malformed or its framing ambiguous."""
    head = head.lower()
    if not (first := _STATUS.match(head)):
        return None
    status, keeps_alive = int(first[2]), first[1] == b"1"
    length_bytes, is_chunked = None, False
    for name, value in _FRAMING.findall(head):
        value = value.strip()
        if name == b"connection":
            keeps_alive &= b"close" not in value
        elif length_bytes is not None or is_chunked:
            return None
        elif name == b"content-length" and _LENGTH.fullmatch(value):
            length_bytes = int(value)
        elif name == b"transfer-encoding" and value == b"chunked":
            is_chunked = True
        else:
            return None
    if status in (204, 304):  # These never have a body.
        length_bytes, is_chunked = 0, False
    return ReplyHead(status, length_bytes, is_chunked, keeps_alive)


async def receive_reply_head(connection: Connection) -> ReplyHead:
    """Passes over interim replies, such as 100 Continue."""
    for _ in range(MAX_INTERIM_REPLIES):
        text = await connection.receive_until(b"\r\n\r\n", MAX_HEAD_BYTES)
        if not (head := parse_reply_head(text or b"")):
            break
        if head.status >= 200:
            return head
    raise _malformed(connection)


class ReplyBody(Body):
    def __init__(self, connection: Connection, head: ReplyHead) -> None:
        super().__init__(self._next_chunked if head.is_chunked else self._next_plain)
        self._connection = connection
        self._is_chunked = head.is_chunked
        self._left_bytes = head.length_bytes
        """Of the body or, if it is chunked, of the present chunk. None if that is not known."""
        self._has_last_chunk = False

    @property
    def is_complete(self) -> bool:
        """Whether all of it has left the connection, so that another reply can follow."""
        return self._has_last_chunk if self._is_chunked else self._left_bytes == 0

    async def fill_each(self, targets: Sequence[memoryview]) -> AsyncGenerator[int, None]:
        size_bytes = sum(map(len, targets)) - len(self._rest)
        if self._is_chunked or not 0 < size_bytes <= (left_bytes := self._left_bytes or 0):
            async for index in super().fill_each(targets):
                yield index
            return
        # A piece that an earlier read took from the connection goes first.
        self._connection.put_back(self._rest)
        self._rest, self._left_bytes = memoryview(b""), None
        filling = self._connection.receive_into(targets)
        try:
            for index in range(len(targets)):
                await anext(filling)
                yield index
        finally:
            await filling.aclose()
        self._left_bytes = left_bytes - size_bytes

    async def _next_plain(self) -> bytes:
        if self._left_bytes is None:
            return await self._connection.receive(INBOX_BYTES)
        if not self._left_bytes:
            return b""
        if not (piece := await self._connection.receive(self._left_bytes)):
            raise self._connection.hung_up()
        self._left_bytes -= len(piece)
        return piece

    async def _next_chunked(self) -> bytes:
        if not (self._left_bytes or self._has_last_chunk):
            await self._begin_chunk()
        return await self._next_plain()

    async def _begin_chunk(self) -> None:
        follows_a_chunk = self._left_bytes is not None
        if follows_a_chunk and await self._line():
            raise _malformed(self._connection)
        if not (size := _CHUNK_SIZE.match(await self._line())):
            raise _malformed(self._connection)
        self._left_bytes = int(size[1], 16)
        if self._left_bytes:
            return
        for _ in range(MAX_TRAILERS):
            if not await self._line():
                self._has_last_chunk = True
                return
        raise _malformed(self._connection)

    async def _line(self) -> bytes:
        if (line := await self._connection.receive_until(b"\r\n", MAX_LINE_BYTES)) is None:
            raise _malformed(self._connection)
        return line


def _malformed(connection: Connection) -> NoAnswer:
    return NoAnswer(f"{connection.origin} did not answer in HTTP; check https against http.")
