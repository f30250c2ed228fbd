"""The coordinator's background work: timing nodes, sharing the registry, placing, recovery."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from decastore_coordinator.encryption import keyring
from decastore_coordinator.placement.new_data import prepare_placements
from decastore_coordinator.recovery.job import RecoveryJob
from decastore_coordinator.recovery.replacements import record_rebuilt_nodes
from decastore_coordinator.state import Current, State
from decastore_protocol.errors import DecastoreError
from decastore_protocol.runtime.tasks import together

log = logging.getLogger(__name__)

TICK_S = 1.0


async def maintain(current: Current) -> None:
    """Run until cancelled. Each duty has a loop of its own, so a slow one holds up no other."""
    duties = (
        _watch_nodes,
        _share_registry,
        _keep_time,
        keyring.keep_up,
        prepare_placements,
        record_rebuilt_nodes,
        RecoveryJob().step,
    )
    await together(_repeat(current, duty) for duty in duties)


async def _repeat(current: Current, duty: Callable[[State], Awaitable[object]]) -> None:
    reported = ""
    while True:
        current.state.clock.now()  # Reading the clock is what detects a jump.
        try:
            await duty(await current.fresh(0 if current.state.registry.outdated else TICK_S / 2))
            reported = ""
        except Exception as error:  # Even a bug in one duty must not stop the serving of objects.
            if repr(error) != reported:
                reported = repr(error)
                log.warning("%s", error, exc_info=not isinstance(error, DecastoreError))
        await asyncio.sleep(TICK_S)


async def _watch_nodes(state: State) -> None:
    await state.membership.watch()


async def _share_registry(state: State) -> None:
    await state.registry.keep_up()


async def _keep_time(state: State) -> None:
    await state.store_clock.keep_up()
