"""A worker's heartbeats, by which `status` knows that it is running."""

import asyncio
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from decastore._session import Session
from decastore_protocol.api import maintenance as maintenance_api
from decastore_protocol.errors import DecastoreError
from decastore_protocol.runtime import ids
from decastore_protocol.runtime.tasks import cancel_all

GOODBYE_TIMEOUT_S = 2.0
MAX_HOST_CHARACTERS = 63


@asynccontextmanager
async def announcing(session: Session) -> AsyncIterator[None]:
    """Sends heartbeats while the block runs, and reports a deliberate stop if it is cancelled.

    A worker that ends with an error reports nothing, so `status` shows it as missing.
    """
    clock = asyncio.get_running_loop().time
    worker, started_at = ids.random_hex(16), clock()
    host = socket.gethostname()[:MAX_HOST_CHARACTERS] or "unnamed"

    async def announce(*, stopping: bool) -> None:
        beat = maintenance_api.WorkerHeartbeat(worker, host, clock() - started_at, stopping)
        # Errors are ignored: the repair loop already logs an unreachable store, and a coordinator
        # of the first release does not have this route.
        with suppress(DecastoreError):
            await session.coordinators.call(maintenance_api.WORKER_HEARTBEAT, beat)

    async def keep_announcing() -> None:
        while True:
            await announce(stopping=False)
            await asyncio.sleep(maintenance_api.WORKER_HEARTBEAT_S)

    beating = asyncio.ensure_future(keep_announcing())
    try:
        yield
    except asyncio.CancelledError:
        beating.cancel()
        with suppress(TimeoutError):
            async with asyncio.timeout(GOODBYE_TIMEOUT_S):
                await announce(stopping=True)
        raise
    finally:
        await cancel_all([beating])
