"""An event loop on virtual time, with no threads, so that a seed decides everything.

A seed runs some ten thousand callbacks, so this loop has queues of its own, without the checks
and the selector that make asyncio's cost more than the code under test.
"""

import asyncio
from collections import deque
from contextvars import ContextVar, copy_context
from heapq import heappop, heappush
from itertools import count

RUNNING_ON = ContextVar("host", default=None)
"""The simulated host whose code is running. Tasks inherit it; it is None outside a simulation."""
MAX_THREAD_DELAY_S = 0.002


class _Callback(list):
    """A function, its arguments and its context; or nothing, once it has been cancelled."""

    __slots__ = ()
    cancel = list.clear


class VirtualLoop(asyncio.BaseEventLoop):
    def __init__(self, rng):
        super().__init__()
        self._rng = rng
        self._now = 0.0
        self._due = deque()
        self._timers = []
        self._order = count()

    get_debug = staticmethod(bool)  # Every future asks. This says False without running Python.

    def time(self):
        return self._now

    def skip(self, duration_s):
        """Let time pass at no cost. Every timer is put off by as much, so none fires meanwhile."""
        self._now += duration_s
        self._timers[:] = sorted((when + duration_s, *rest) for when, *rest in self._timers)

    def call_soon(self, function, *arguments, context=None):
        callback = _Callback((function, arguments, copy_context() if context is None else context))
        self._due.append(callback)
        return callback

    call_soon_threadsafe = call_soon

    def call_later(self, delay_s, function, *arguments, context=None):
        return self.call_at(self._now + delay_s, function, *arguments, context=context)

    def call_at(self, when, function, *arguments, context=None):
        callback = _Callback((function, arguments, copy_context() if context is None else context))
        heappush(self._timers, (when, next(self._order), callback))
        return callback

    def create_task(self, work, *, name=None, context=None):
        """The task belongs to the host that starts it, and is cancelled when that host crashes."""
        task = asyncio.Task(work, loop=self, name=name, context=context)
        if host := RUNNING_ON.get() if context is None else context.get(RUNNING_ON):
            host.adopt(task)
        return task

    def run_in_executor(self, executor, work, *arguments):
        """The work is done in one step a little later; as in a thread, even if it is cancelled."""
        future = self.create_future()

        def run():
            try:
                outcome, settle = work(*arguments), future.set_result
            except Exception as error:
                outcome, settle = error, future.set_exception
            if not future.done():
                settle(outcome)

        self.call_at(self._now + self._rng.random() * MAX_THREAD_DELAY_S, run)
        return future

    def _run_once(self):
        due, timers = self._due, self._timers
        while not self._stopping:
            if due:
                callback = due.popleft()
            elif timers:
                when, _, callback = heappop(timers)
                if callback and when > self._now:
                    self._now = when
            else:
                raise RuntimeError("Every task is waiting for another.")
            if callback:
                function, arguments, context = callback
                context.run(function, *arguments)


def now():
    """Seconds since the seed began, by the monotonic clock that all hosts share."""
    return asyncio.get_running_loop().time()
