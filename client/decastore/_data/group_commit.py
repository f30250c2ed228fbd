"""Lets concurrent calls share one write, without delaying a call that is alone.

A call that finds no write under way goes at once. Calls that arrive meanwhile wait for that write
to end, and then go together. So groups grow with the load, and nobody waits for company.
"""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from decastore_protocol.limits import MAX_BATCH_BYTES, MAX_BATCH_OBJECTS, MAX_PACK_BYTES

T = TypeVar("T")
R = TypeVar("R")

MAX_WAIT_S = 0.1
"""A write that is held up, as by a node that hangs, keeps the next group waiting for this long."""


@dataclass(eq=False)
class Member(Generic[T, R]):
    item: T
    data_bytes: int
    request_bytes: int
    write_group: Callable[[Sequence["Member[T, R]"]], Coroutine[None, None, None]]
    """Settles the members of a group. Those that it leaves unsettled write alone."""
    outcome: asyncio.Future[R | None] = field(default_factory=asyncio.Future)
    """None tells the caller to write the item by itself. It is cancelled if the caller leaves."""

    def settle(self, outcome: R | BaseException | None) -> None:
        """Does nothing if it has an outcome already, or its caller has left."""
        if self.outcome.done():
            return
        if isinstance(outcome, BaseException):
            self.outcome.set_exception(outcome)
        else:
            self.outcome.set_result(outcome)


class GroupCommit(Generic[T, R]):
    def __init__(self) -> None:
        self._waiting: list[Member[T, R]] = []
        self._writes = 0
        self._timer: asyncio.TimerHandle | None = None
        self._tasks: set[asyncio.Task[None]] = set()

    async def write(self, member: Member[T, R], alone: Callable[[], Awaitable[R]]) -> R:
        if self._writes or self._waiting:
            self._join(member)
            if (result := await member.outcome) is not None:
                return result
        self._writes += 1
        try:
            return await alone()
        finally:
            self._ended()

    def _join(self, member: Member[T, R]) -> None:
        group = [*self._waiting, member]
        if (
            len(group) > MAX_BATCH_OBJECTS
            or sum(each.data_bytes for each in group) > MAX_PACK_BYTES
            or sum(each.request_bytes for each in group) > MAX_BATCH_BYTES
        ):
            self._start()
        self._waiting.append(member)
        self._timer = self._timer or asyncio.get_running_loop().call_later(MAX_WAIT_S, self._start)

    def _ended(self) -> None:
        self._writes -= 1
        self._start()

    def _start(self) -> None:
        if self._timer:
            self._timer.cancel()
        group = [member for member in self._waiting if not member.outcome.done()]
        self._waiting, self._timer = [], None
        if len(group) == 1:
            group[0].settle(None)
        elif group:
            self._writes += 1
            self._tasks.add(task := asyncio.create_task(group[0].write_group(group)))
            task.add_done_callback(lambda _: self._finish(task, group))
            for member in group:
                member.outcome.add_done_callback(lambda _: _stop_if_deserted(task, group))

    def _finish(self, task: asyncio.Task[None], group: list[Member[T, R]]) -> None:
        self._tasks.remove(task)
        for member in group:
            if task.cancelled():
                member.outcome.cancel()
            else:
                member.settle(task.exception())
        self._ended()


def _stop_if_deserted(task: asyncio.Task[None], group: Sequence[Member[T, R]]) -> None:
    if all(member.outcome.cancelled() for member in group):
        task.cancel()
