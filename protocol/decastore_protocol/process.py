"""How a decastore program runs: its event loop, its log, and how it is told to stop."""

import asyncio
import logging
import signal
import sys
import time
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from decastore_protocol.allocator import keep_freed_memory

T = TypeVar("T")


def new_event_loop() -> asyncio.AbstractEventLoop:
    if sys.platform == "win32":
        return asyncio.new_event_loop()
    import uvloop

    return uvloop.new_event_loop()


def run(main: Coroutine[Any, Any, T]) -> T:
    """Run a command. Ctrl-C or SIGTERM lets it clean up, then raises KeyboardInterrupt."""
    keep_freed_memory()
    with asyncio.Runner(loop_factory=new_event_loop) as runner:
        task = runner.get_loop().create_task(main)
        runner.get_loop().add_signal_handler(signal.SIGTERM, task.cancel)
        try:
            return runner.run(asyncio.wait_for(task, None))
        except asyncio.CancelledError:
            raise KeyboardInterrupt from None


async def as_service(main: Coroutine[Any, Any, None]) -> None:
    """Run a server or a worker, logging to stderr, until SIGTERM or SIGINT cancels it."""
    formatter = logging.Formatter("%(asctime)sZ %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%S")
    formatter.converter = time.gmtime
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)
    task = asyncio.ensure_future(main)
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, task.cancel)
    with suppress(asyncio.CancelledError):
        await task
