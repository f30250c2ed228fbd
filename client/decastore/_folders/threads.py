"""Runs a batch of changes to local files in a thread, and never abandons one halfway."""

import asyncio
import threading
from collections.abc import Callable, Sequence
from typing import TypeVar

from decastore._folders.tally import concerns_all
from decastore_protocol.errors import DecastoreError
from decastore_protocol.runtime.tasks import in_own_thread

T = TypeVar("T")
U = TypeVar("U")

FINISH_TIMEOUT_S = 5.0
"""How long a cancelled call waits for the file in hand, in case its file system hangs."""


async def each_in_thread(
    items: Sequence[T], act: Callable[[T], U]
) -> list[tuple[T, U | DecastoreError | OSError]]:
    """Returns each item with its result or its error. It stops at an error that concerns all.

    When it is cancelled, the item in hand is finished first, so that no temporary file stays.
    """
    cancelled = threading.Event()

    def work() -> list[tuple[T, U | DecastoreError | OSError]]:
        results: list[tuple[T, U | DecastoreError | OSError]] = []
        for item in items:
            if cancelled.is_set():
                break
            try:
                results.append((item, act(item)))
            except (DecastoreError, OSError) as error:
                results.append((item, error))
                if concerns_all(error):
                    break
        return results

    working = asyncio.ensure_future(in_own_thread(work))
    try:
        return await asyncio.shield(working)
    except asyncio.CancelledError:
        cancelled.set()
        await asyncio.wait([working], timeout=FINISH_TIMEOUT_S)
        working.cancel()
        raise
