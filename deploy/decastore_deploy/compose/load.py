"""A steady stream of puts and gets that checks every byte, to run while things are broken."""

import asyncio
import random
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import aclosing, asynccontextmanager
from itertools import count, cycle

from decastore import Client
from decastore_protocol.errors import DecastoreError
from decastore_protocol.runtime.tasks import cancel_all, together

SIZES_BYTES = (1_000_000, 700, 300_000)
TWO_STRIPES_BYTES = 7_000_000
RECENT_KEYS = 20
PAUSE_S = 0.2

Act = Callable[[], Awaitable[object]]


class Load:
    """Puts and gets objects.

    None may fail, since the client must work around whatever is broken.
    """

    def __init__(self, client: Client) -> None:
        self._client = client
        self._clock = asyncio.get_running_loop().time
        self._acknowledged: dict[str, int] = {}
        self._numbers = count()
        self._puts = self._gets = 0
        self.longest_s = 0.0

    async def put(self, size_bytes: int, midway: Act | None = None) -> None:
        """Puts a new object, and calls `midway` when half of it has been handed to the client."""
        key = f"drill/{next(self._numbers)}"
        content = _content(key, size_bytes)

        async def halves() -> AsyncIterator[bytes]:
            yield content[: size_bytes // 2]
            if midway:
                await midway()
            yield content[size_bytes // 2 :]

        await self._client.put(key, halves())
        self._acknowledged[key] = size_bytes

    async def across(self, fault: Act) -> None:
        """Injects `fault` in the middle of a large get, itself in the middle of a large put."""
        key = max(self._acknowledged, key=self._acknowledged.__getitem__)

        async def get_across_harm() -> None:
            async with aclosing(self._client.stream(key)) as pieces:
                received = [await anext(pieces)]
                await fault()
                received += [piece async for piece in pieces]
            self._compare(key, b"".join(received))

        await self.put(TWO_STRIPES_BYTES, get_across_harm)

    async def check_everything(self) -> int:
        """Reads back every acknowledged object, and returns the number of bytes compared."""
        for key in list(self._acknowledged):
            await self._check(key)
        return sum(self._acknowledged.values())

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Keeps puts and gets going during the block.

        Some finish before it starts, and some start and finish after it ends.
        """
        self.longest_s = 0.0
        stopping = asyncio.Event()
        work = asyncio.ensure_future(together([self._write(stopping), self._read(stopping)]))
        try:
            await self._both_advance(work)
            yield
            await self._both_advance(work)
            stopping.set()
            await work
        finally:
            await cancel_all([work])

    async def _both_advance(self, work: asyncio.Future[list[None]]) -> None:
        puts, gets = self._puts + len(SIZES_BYTES), self._gets + 2
        while self._puts < puts or self._gets < gets:
            if (await asyncio.wait([work], timeout=PAUSE_S / 4))[0]:
                work.result()

    async def _write(self, stopping: asyncio.Event) -> None:
        sizes = cycle(SIZES_BYTES)
        while not stopping.is_set():
            began_at = self._clock()
            await self.put(next(sizes))
            self._puts += 1
            self.longest_s = max(self.longest_s, self._clock() - began_at)
            await asyncio.sleep(PAUSE_S)

    async def _read(self, stopping: asyncio.Event) -> None:
        while not stopping.is_set():
            began_at = self._clock()
            await self._check(random.choice(list(self._acknowledged)[-RECENT_KEYS:]))
            self._gets += 1
            self.longest_s = max(self.longest_s, self._clock() - began_at)
            await asyncio.sleep(PAUSE_S / 4)

    async def _check(self, key: str) -> None:
        self._compare(key, await self._client.get(key))

    def _compare(self, key: str, received: bytes) -> None:
        if received != _content(key, self._acknowledged[key]):
            raise DecastoreError(f"The bytes of {key} differ from those that were put.")


def _content(key: str, size_bytes: int) -> bytes:
    return random.Random(key).randbytes(size_bytes)
