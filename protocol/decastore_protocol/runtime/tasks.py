"""Helpers for concurrency. No task outlives its caller, and errors are not wrapped in groups."""

import asyncio
import threading
from collections import deque
from collections.abc import (
    AsyncGenerator,
    AsyncIterator,
    Awaitable,
    Callable,
    Collection,
    Iterable,
)
from concurrent.futures import Future
from contextlib import asynccontextmanager
from typing import Any, TypeVar

T = TypeVar("T")
U = TypeVar("U")


async def cancel_all(tasks: Collection[asyncio.Future[Any]]) -> None:
    """Cancel the tasks, wait until they have ended, and drop their results."""
    for task in tasks:
        task.cancel()
    if tasks:
        await asyncio.gather(*tasks, return_exceptions=True)


async def together(work: Iterable[Awaitable[T]]) -> list[T]:
    """Run all of `work` at once. The first error cancels the rest, and is raised."""
    tasks = [asyncio.ensure_future(item) for item in work]
    try:
        return await asyncio.gather(*tasks)
    except BaseException:
        await cancel_all(tasks)
        raise


async def for_each(items: Iterable[T], act: Callable[[T], Awaitable[object]], at_once: int) -> None:
    """Act on every item, at most `at_once` at a time."""
    remaining = iter(items)

    async def work() -> None:
        for item in remaining:
            await act(item)

    await together(work() for _ in range(at_once))


async def in_order(
    items: AsyncIterator[T], act: Callable[[T], Awaitable[U]], ahead: int
) -> AsyncGenerator[U, None]:
    """Yield the result for each item in turn, with up to `ahead` under way. Close it after use."""
    running: deque[asyncio.Future[U]] = deque()
    try:
        async for item in items:
            running.append(asyncio.ensure_future(act(item)))
            # Yield one result at most, so that new work is started before the next is consumed.
            if len(running) >= ahead or running[0].done():
                yield await running.popleft()
        while running:
            yield await running.popleft()
    finally:
        await cancel_all(running)


@asynccontextmanager
async def repeating(act: Callable[[], Awaitable[object]], every_s: float) -> AsyncIterator[None]:
    """Call `act` every so often while the block runs. It must handle its own errors."""

    async def loop() -> None:
        while True:
            await asyncio.sleep(every_s)
            await act()

    task = asyncio.ensure_future(loop())
    try:
        yield
    finally:
        await cancel_all([task])


async def in_own_thread(work: Callable[[], T]) -> T:
    """Runs work that may block for ever in a daemon thread.

    In a pool it would hold up other work, and keep the process from exiting.
    """
    future: Future[T] = Future()

    def run() -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(work())
            except BaseException as error:
                future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(future)
