"""Sends small objects down one lane, to be moved in bulk, and the others to a pool of jobs."""

import asyncio
import math
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Awaitable, Callable
from contextlib import aclosing, nullcontext
from typing import Generic, TypeVar

from decastore._pacing import limiter_for
from decastore_protocol.errors import InvalidRequest
from decastore_protocol.limits import MIB, PACK_BELOW_BYTES
from decastore_protocol.runtime.tasks import together

T = TypeVar("T")
U = TypeVar("U")

DEFAULT_JOBS = 8
MAX_JOBS = 256
LARGE_BYTES = 4 * MIB
"""By default larger objects move one at a time, since one is enough to fill the pipeline."""
MAX_QUEUED = 1000
SHORTEST_WAIT_S = 0.1
"""Small objects wait for the rate together, since a timer is too coarse for each."""
ROUND_S = 5.0
BATCH_FILES = 256
BATCH_BYTES = 4 * MIB
"""Small files are read or written in batches of about this much, each in one trip to a thread."""


class Throttle:
    """The limits that the caller set on a transfer."""

    def __init__(self, jobs: int | None, rate: int | None) -> None:
        if jobs is not None and not 1 <= jobs <= MAX_JOBS:
            raise InvalidRequest(f"Cannot run {jobs} jobs. Give a number from 1 to {MAX_JOBS}.")
        self.jobs = jobs or DEFAULT_JOBS
        self.large_jobs = jobs or 1
        self.limiter = limiter_for(rate)

    async def in_bulk(
        self,
        items: AsyncIterable[T],
        size_of: Callable[[T], int],
        move: Callable[[AsyncIterable[T]], AsyncGenerator[U, None]],
    ) -> AsyncGenerator[U, None]:
        """Feeds small objects to `move` at the rate, and yields what it yields.

        `move` holds objects back until it has a full pack, which at a low rate takes minutes, all
        lost if the transfer is cut. So it is ended and called again after each `ROUND_S` of bytes.
        """
        rate, remaining, more = self.limiter.rate or math.inf, aiter(items), True

        async def one_round() -> AsyncGenerator[T, None]:
            nonlocal more
            round_bytes = owed_bytes = 0
            async for item in remaining:
                round_bytes += size_of(item)
                owed_bytes += size_of(item)
                if owed_bytes >= rate * SHORTEST_WAIT_S:
                    await self.limiter.admit(owed_bytes)
                    owed_bytes = 0
                yield item
                if round_bytes >= rate * ROUND_S:
                    break
            else:
                more = False
            await self.limiter.admit(owed_bytes)

        while more:
            async with aclosing(one_round()) as fed, aclosing(move(fed)) as results:
                async for result in results:
                    yield result


class Channel(Generic[T]):
    """A bounded queue with an end, for any number of readers."""

    def __init__(self, capacity: int) -> None:
        self._queue = asyncio.Queue[T | None](capacity)

    async def send(self, item: T) -> None:
        await self._queue.put(item)

    async def close(self) -> None:
        await self._queue.put(None)

    def __aiter__(self) -> AsyncIterator[T]:
        return self

    async def __anext__(self) -> T:
        item = await self._queue.get()
        if item is None:
            self._queue.put_nowait(None)  # For the next reader.
            raise StopAsyncIteration
        return item


async def by_size(
    items: AsyncGenerator[T, None],
    size_of: Callable[[T], int],
    move_small: Callable[[AsyncIterable[T]], Awaitable[None]],
    move_one: Callable[[T], Awaitable[None]],
    throttle: Throttle,
) -> None:
    """Gives all the small items to one call of `move_small`, and each other one to `move_one`."""
    small, others = Channel[T](MAX_QUEUED), Channel[T](MAX_QUEUED)
    large_slots = asyncio.Semaphore(throttle.large_jobs)

    async def sort() -> None:
        async with aclosing(items):
            async for item in items:
                await (small if size_of(item) < PACK_BELOW_BYTES else others).send(item)
        await together([small.close(), others.close()])

    async def job() -> None:
        async for item in others:
            async with large_slots if size_of(item) > LARGE_BYTES else nullcontext():
                await move_one(item)

    await together([sort(), move_small(small), *(job() for _ in range(throttle.jobs))])


async def batches(
    items: AsyncIterable[T], size_of: Callable[[T], int]
) -> AsyncGenerator[list[T], None]:
    batch: list[T] = []
    batch_bytes = 0
    async for item in items:
        batch.append(item)
        batch_bytes += size_of(item)
        if len(batch) >= BATCH_FILES or batch_bytes >= BATCH_BYTES:
            yield batch
            batch, batch_bytes = [], 0
    if batch:
        yield batch
