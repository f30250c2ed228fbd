"""Reads a message body in the sizes that its format calls for, copying as little as possible."""

from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Sequence

from decastore_protocol.errors import CorruptData, InvalidRequest


class Body:
    def __init__(self, next_piece: Callable[[], Awaitable[bytes]]) -> None:
        """`next_piece` returns the bytes as they arrive, and empty bytes at the end."""
        self._source = next_piece
        self._rest = memoryview(b"")

    async def _next_piece(self) -> bytes:
        """A subclass that has its own source overrides this, and the constructor."""
        return await self._source()

    async def pieces(self, size_bytes: int) -> list[memoryview]:
        """Exactly the next `size_bytes`, uncopied. Raises CorruptData if the body ends first."""
        pieces = []
        while size_bytes:
            if not self._rest:
                self._rest = memoryview(await self._next_piece())
                if not self._rest:
                    raise CorruptData("The body was cut short.")
            piece, self._rest = self._rest[:size_bytes], self._rest[size_bytes:]
            pieces.append(piece)
            size_bytes -= len(piece)
        return pieces

    async def exactly(self, size_bytes: int) -> bytes:
        return b"".join(await self.pieces(size_bytes))

    async def line(self, limit_bytes: int) -> bytes | None:
        """Up to the next newline, without it or its carriage return. None at the end."""
        line = b""
        while len(line) <= limit_bytes:
            self._rest = self._rest or memoryview(await self._next_piece())
            if not self._rest:
                return line or None
            text, newline, _ = bytes(self._rest[:limit_bytes]).partition(b"\n")
            line, self._rest = line + text, self._rest[len(text) + len(newline) :]
            if newline:
                return line.removesuffix(b"\r")
        raise CorruptData("A line of the body is too long.")

    async def fill(self, target: memoryview) -> None:
        offset = 0
        for piece in await self.pieces(len(target)):
            target[offset : offset + len(piece)] = piece
            offset += len(piece)

    async def fill_each(self, targets: Sequence[memoryview]) -> AsyncGenerator[int, None]:
        """Fills the targets in order, and yields the index of each when it is full.

        A transport that knows them all in advance can receive into them without a copy. Close the
        generator if you stop before its end, and then read no more of the body.
        """
        for index, target in enumerate(targets):
            await self.fill(target)
            yield index

    async def end(self) -> None:
        """Raise CorruptData unless the whole body has been read."""
        if self._rest or await self._next_piece():
            raise CorruptData("The body goes on past its end.")

    async def rest(self) -> AsyncIterator[bytes]:
        piece, self._rest = bytes(self._rest), memoryview(b"")
        while piece := piece or await self._next_piece():
            yield piece
            piece = b""

    async def whole(self, limit_bytes: int) -> bytearray:
        data = bytearray(self._rest)
        while piece := await self._next_piece():
            data += piece
            if len(data) > limit_bytes:
                raise InvalidRequest(f"The message is over the limit of {limit_bytes} bytes.")
        return data
