"""A message's body on a connection, framed by its length, by chunks or by the connection's end.

One that is cut short or malformed raises NoAnswer.
"""

import re
from collections.abc import AsyncGenerator, Sequence

from decastore_protocol.errors import NoAnswer
from decastore_protocol.limits import KIB, MIB
from decastore_protocol.net.body import Body
from decastore_protocol.net.connection import Connection
from decastore_protocol.net.http_heads import Framing

MAX_LINE_BYTES = 8 * KIB
MAX_TRAILERS = 64
MAX_PIECE_BYTES = 1 * MIB

_CHUNK_SIZE = re.compile(rb"([0-9a-fA-F]{1,15})(?:[ \t]*;[\t -~]*)?")


class HttpBody(Body):
    def __init__(self, connection: Connection, framing: Framing) -> None:
        self._rest = memoryview(b"")
        self._connection = connection
        self._is_chunked = framing.is_chunked
        self._left_bytes = framing.length_bytes
        """Of the body or, if it is chunked, of the present chunk. None if that is not known."""
        self._has_last_chunk = False

    @property
    def is_complete(self) -> bool:
        """Whether all of it has left the connection, so that another message can follow."""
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

    async def _next_piece(self) -> bytes:
        """The next bytes from the connection, or empty bytes at the body's end."""
        if self._is_chunked and not (self._left_bytes or self._has_last_chunk):
            await self._begin_chunk()
        if self._left_bytes is None:
            piece = await self._connection.receive(MAX_PIECE_BYTES)
            if not piece and self._connection.was_reset:
                raise self._connection.hung_up()
            return piece
        if not self._left_bytes:
            return b""
        if not (piece := await self._connection.receive(self._left_bytes)):
            raise self._connection.hung_up()
        self._left_bytes -= len(piece)
        return piece

    async def _begin_chunk(self) -> None:
        follows_a_chunk = self._left_bytes is not None
        if follows_a_chunk and await self._line():
            raise malformed(self._connection)
        if not (size := _CHUNK_SIZE.fullmatch(await self._line())):
            raise malformed(self._connection)
        self._left_bytes = int(size[1], 16)
        if self._left_bytes:
            return
        for _ in range(MAX_TRAILERS):
            if not await self._line():
                self._has_last_chunk = True
                return
        raise malformed(self._connection)

    async def _line(self) -> bytes:
        if (line := await self._connection.receive_until(b"\r\n", MAX_LINE_BYTES)) is None:
            raise malformed(self._connection)
        return line


def malformed(connection: Connection) -> NoAnswer:
    return NoAnswer(f"{connection.peer} did not answer in HTTP; check https against http.")
