"""The threads behind `asyncio.to_thread` in decastore's own programs.

The standard pool makes two futures for each call and keeps them in step with locks, which costs a
node as much as reading a small file does. This one hands the result straight to the event loop.
"""

import asyncio
import os
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")

MAX_THREADS = min(32, (os.cpu_count() or 1) + 4)
"""As many as the standard pool has."""

_Job = tuple[asyncio.Future[Any], Callable[[], Any]]


class Threads:
    """Call its methods from the event loop only."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self._threads: list[threading.Thread] = []
        self._unfinished_count = 0

    def submit(self, work: Callable[[], T]) -> asyncio.Future[T]:
        """Work is skipped if its future is cancelled before it begins, and never interrupted."""
        if len(self._threads) <= min(self._unfinished_count, MAX_THREADS - 1):
            thread = threading.Thread(target=self._serve, daemon=True)
            thread.start()
            self._threads.append(thread)
        self._unfinished_count += 1
        self._jobs.put((future := self._loop.create_future(), work))
        return future

    def shut_down(self) -> None:
        """Blocks until the work that was submitted has ended."""
        threads, self._threads = self._threads, []
        for _ in threads:
            self._jobs.put(None)
        for thread in threads:
            thread.join()

    def _serve(self) -> None:
        while job := self._jobs.get():
            self._run(*job)
            del job  # An idle thread must not keep the buffers of its last job alive.

    def _run(self, future: asyncio.Future[T], work: Callable[[], T]) -> None:
        try:
            result = None if future.cancelled() else work()
        except BaseException as error:
            self._loop.call_soon_threadsafe(self._finish, future, None, error)
            del future  # It will hold the error, whose traceback holds this frame.
        else:
            self._loop.call_soon_threadsafe(self._finish, future, result, None)

    def _finish(
        self, future: asyncio.Future[Any], result: Any, error: BaseException | None
    ) -> None:
        self._unfinished_count -= 1
        if future.cancelled():
            return
        if error is None:
            future.set_result(result)
        elif isinstance(error, StopIteration):  # A future refuses this one, and would never end.
            future.set_exception(RuntimeError("A thread's work raised StopIteration."))
        else:
            future.set_exception(error)
