"""The event loop of the tests that run a store."""

import asyncio
from functools import partial

from decastore_protocol.runtime.threads import Threads


class StoreLoop(asyncio.SelectorEventLoop):
    """asyncio's loop, with the threads of decastore's programs, which cost less than the pool's.

    It is not uvloop, whose clock stands still while a test blocks, and then looks like a jump.
    """

    def __init__(self):
        super().__init__()
        self._threads = Threads(self)

    def run_in_executor(self, executor, work, *arguments):
        if executor is None:
            return self._threads.submit(partial(work, *arguments))
        return super().run_in_executor(executor, work, *arguments)

    async def shutdown_default_executor(self, timeout=None):
        self._threads.shut_down()
