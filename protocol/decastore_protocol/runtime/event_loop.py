"""uvloop, with decastore's own threads as its default executor."""

from collections.abc import Awaitable, Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any, TypeVar

import uvloop

from decastore_protocol.runtime.threads import Threads

T = TypeVar("T")


class EventLoop(uvloop.Loop):
    def __init__(self) -> None:
        super().__init__()
        self._threads = Threads(self)

    def run_in_executor(  # type: ignore[override]
        self, executor: Executor | None, func: Callable[..., T], *args: Any
    ) -> Awaitable[T]:
        if executor is None:
            return self._threads.submit(partial(func, *args))
        return super().run_in_executor(executor, func, *args)

    async def shutdown_default_executor(self, timeout: float | None = None) -> None:
        self._threads.shut_down()
