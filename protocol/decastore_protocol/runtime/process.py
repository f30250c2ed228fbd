"""How a decastore program runs: its event loop, its log, and how it is told to stop."""

import asyncio
import logging
import signal
import sys
import time
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from decastore_protocol.net.shortages import outlasts_shortages, raise_open_file_limit
from decastore_protocol.runtime.allocator import keep_freed_memory

T = TypeVar("T")

_OTHER_STOP_SIGNALS = ("SIGHUP", "SIGQUIT", "SIGALRM", "SIGXCPU", "SIGUSR1", "SIGUSR2")
"""By default, each of these would end the process with no chance to clean up."""


def new_event_loop() -> asyncio.AbstractEventLoop:
    if sys.platform == "win32":
        return asyncio.new_event_loop()
    from decastore_protocol.runtime.event_loop import EventLoop

    return EventLoop()


def _stop_signals() -> list[signal.Signals]:
    """SIGTERM and the other stop signals, except those that the parent ignores, as nohup does."""
    others = [getattr(signal, name) for name in _OTHER_STOP_SIGNALS if hasattr(signal, name)]
    return [signal.SIGTERM, *(n for n in others if signal.getsignal(n) != signal.SIG_IGN)]


def run(main: Coroutine[Any, Any, T]) -> T:
    """Run a command. Ctrl-C or a stop signal lets it clean up, then raises KeyboardInterrupt."""
    keep_freed_memory()
    raise_open_file_limit()
    with asyncio.Runner(loop_factory=new_event_loop) as runner:
        task = runner.get_loop().create_task(main)
        for number in _stop_signals():
            runner.get_loop().add_signal_handler(number, task.cancel)
        try:
            return runner.run(asyncio.wait_for(task, None))
        except asyncio.CancelledError:
            raise KeyboardInterrupt from None


async def as_service(main: Coroutine[Any, Any, None]) -> None:
    """Run a server or a worker, logging to stderr, until Ctrl-C or a stop signal cancels it."""
    formatter = logging.Formatter("%(asctime)sZ %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%S")
    formatter.converter = time.gmtime
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)
    outlasts_shortages.set(True)
    task = asyncio.ensure_future(main)
    for number in (signal.SIGINT, *_stop_signals()):
        asyncio.get_running_loop().add_signal_handler(number, task.cancel)
    with suppress(asyncio.CancelledError):
        await task
