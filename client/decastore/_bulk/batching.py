"""What the bulk operations share: cutting a stream into batches, and going one by one."""

from collections.abc import AsyncGenerator, AsyncIterable, Awaitable, Callable, Sequence
from contextlib import aclosing
from typing import TypeVar

from decastore_protocol.errors import AccessDenied, DecastoreError, NoSpace, Unreachable
from decastore_protocol.limits import MAX_BATCH_OBJECTS
from decastore_protocol.runtime.tasks import for_each, in_order

T = TypeVar("T")
U = TypeVar("U")

FATAL = (Unreachable, AccessDenied, NoSpace)
"""The errors that every later object would meet too."""
DEFAULT_JOBS = 8


async def batches(
    items: AsyncIterable[T], weigh: Callable[[T], Sequence[int]], limits: Sequence[int]
) -> AsyncGenerator[list[T], None]:
    """Yields runs of items whose weights, added up kind by kind, stay within the limits."""
    batch: list[T] = []
    totals = [0] * len(limits)
    async for item in items:
        weights = weigh(item)
        totals = [total + weight for total, weight in zip(totals, weights, strict=True)]
        if batch and (len(batch) == MAX_BATCH_OBJECTS or any(map(int.__gt__, totals, limits))):
            yield batch
            batch, totals = [], list(weights)
        batch.append(item)
    if batch:
        yield batch


async def outcomes_of(
    runs: AsyncGenerator[T, None], act: Callable[[T], Awaitable[list[U]]], ahead: int
) -> AsyncGenerator[U, None]:
    """Acts on each batch, with up to `ahead` under way, and yields the outcomes one by one."""
    async with aclosing(runs), aclosing(in_order(runs, act, ahead)) as results:
        async for outcomes in results:
            for outcome in outcomes:
                yield outcome


async def one_by_one(
    items: Sequence[T], act: Callable[[T], Awaitable[U]], jobs: int
) -> list[tuple[T, U | DecastoreError]]:
    outcomes: list[tuple[T, U | DecastoreError]] = []

    async def attempt(item: T) -> None:
        try:
            outcomes.append((item, await act(item)))
        except FATAL:
            raise
        except DecastoreError as error:
            outcomes.append((item, error))

    await for_each(items, attempt, min(jobs, len(items)))
    return outcomes
