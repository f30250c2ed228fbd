"""Waits for requests to several nodes, without letting a hung one hold up the rest."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping

from decastore_protocol.net.admission import was_held_back
from decastore_protocol.runtime.tasks import cancel_all


async def wait_for_nodes(
    requests: Mapping[str, Awaitable[None]],
    patience_s: float | None,
    dispensable: Callable[[set[str]], bool],
) -> set[str]:
    """Runs one request for each node id, and returns the ids of those that were abandoned.

    The pending requests are abandoned when none has finished for `patience_s`, and `dispensable`
    says that the caller can do without their nodes. On a slow link all are late together, so they
    are not dispensable and the wait goes on. It also goes on while a request is queued for a
    connection, which is not its node's fault.
    """
    pending = {asyncio.ensure_future(request): node for node, request in requests.items()}
    try:
        while pending:
            done, _ = await asyncio.wait(
                pending, timeout=patience_s, return_when=asyncio.FIRST_COMPLETED
            )
            if not done and patience_s and was_held_back(pending, patience_s):
                continue
            if not done and dispensable(set(pending.values())):
                break
            for task in done:
                task.result()
                del pending[task]
        return set(pending.values())
    finally:
        await cancel_all(pending)
