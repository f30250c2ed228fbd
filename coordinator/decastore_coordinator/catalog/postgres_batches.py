"""Lets the requests that arrive during one round trip share the next.

A request never joins a batch that has been sent. So it takes effect after it was made, and sharing
does not weaken linearizability.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from decastore_protocol.errors import Unreachable
from decastore_protocol.runtime.tasks import cancel_all

Q = TypeVar("Q")
A = TypeVar("A")

MAX_WAITING_REQUESTS = 10_000


@dataclass(frozen=True)
class _Waiting(Generic[Q, A]):
    request: Q
    weight: int
    answer: asyncio.Future[A]


class Batcher(Generic[Q, A]):
    def __init__(self, send: Callable[[list[Q]], Awaitable[Sequence[A]]], max_weight: int) -> None:
        """`send` gives an answer for each request. If it raises, all of them fail."""
        self._send, self._max_weight = send, max_weight
        self._waiting: deque[_Waiting[Q, A]] = deque()
        self._sending: asyncio.Task[None] | None = None

    async def ask(self, request: Q, weight: int) -> A:
        """If the caller is cancelled before its request is sent, it never is sent."""
        if len(self._waiting) >= MAX_WAITING_REQUESTS:
            raise Unreachable("Too many requests are waiting for PostgreSQL. Try again.")
        answer: asyncio.Future[A] = asyncio.get_running_loop().create_future()
        self._waiting.append(_Waiting(request, weight, answer))
        if self._sending is None or self._sending.done():
            self._sending = asyncio.create_task(self._send_all())
        return await answer

    async def close(self) -> None:
        if self._sending:
            await cancel_all([self._sending])
        _fail(list(self._waiting), _stopping())
        self._waiting.clear()

    async def _send_all(self) -> None:
        while batch := self._next_batch():
            try:
                answers = await self._send([each.request for each in batch])
            except Exception as error:
                _fail(batch, error)
            except asyncio.CancelledError:
                _fail(batch, _stopping())
                raise
            else:
                for each, answer in zip(batch, answers, strict=True):
                    if not each.answer.done():
                        each.answer.set_result(answer)

    def _next_batch(self) -> list[_Waiting[Q, A]]:
        batch: list[_Waiting[Q, A]] = []
        weight = 0
        while self._waiting and (not batch or weight + self._waiting[0].weight <= self._max_weight):
            if not (each := self._waiting.popleft()).answer.done():
                batch.append(each)
                weight += each.weight
        return batch


def _fail(batch: list[_Waiting[Q, A]], error: Exception) -> None:
    for each in batch:
        if not each.answer.done():
            each.answer.set_exception(error)


def _stopping() -> Unreachable:
    return Unreachable("The coordinator is stopping. Try another.")
