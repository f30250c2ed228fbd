"""A node's membership: it reports to every coordinator, and learns the store's id and time."""

import asyncio
import logging

from decastore_node.folder import DataFolder
from decastore_protocol import world
from decastore_protocol.coordinator_api import HEARTBEAT, Heartbeat
from decastore_protocol.errors import AccessDenied, Conflict, DecastoreError, InvalidRequest
from decastore_protocol.grants import NodeSecret
from decastore_protocol.limits import HEARTBEAT_INTERVAL_S
from decastore_protocol.net.transport import Transport, ask, bearer

log = logging.getLogger(__name__)

HEARTBEAT_TIMEOUT_S = 4.0
FIRST_CONTACT_INTERVAL_S = 0.2


class Heartbeats:
    def __init__(self, folder: DataFolder, secret: NodeSecret, transport: Transport) -> None:
        self._folder = folder
        self._secret = secret
        self._transport = transport
        self._clock_offset_s = 0.0
        self._joining = asyncio.Lock()
        self._accepted = False
        self.incarnation = world.random_hex(8)

    def now(self) -> float:
        """The coordinator's time, so that grants expire rightly whatever this machine's clock."""
        return world.now() + self._clock_offset_s

    async def run(self, coordinator: str, url: str, external_url: str) -> None:
        """Beat for ever. Raises only if the node is refused before it was ever accepted."""
        reported = None
        while True:
            try:
                await self._beat(coordinator, url, external_url)
                state, level = f"Registered with {coordinator}", logging.INFO
            except (DecastoreError, OSError) as error:
                refused = isinstance(error, AccessDenied | Conflict | InvalidRequest)
                if refused and not self._accepted:
                    raise
                state, level = f"No heartbeat to {coordinator}: {error}", logging.WARNING
            if state != reported:
                log.log(level, "%s", state)
                reported = state
            await asyncio.sleep(
                HEARTBEAT_INTERVAL_S if self._accepted else FIRST_CONTACT_INTERVAL_S
            )

    async def _beat(self, coordinator: str, url: str, external_url: str) -> None:
        # On the disk, in a thread: a node whose disk hangs or is gone falls silent.
        await asyncio.to_thread(self._folder.require_present)
        free_bytes, total_bytes = self._folder.disk.space()
        identity = self._folder.identity
        beat = Heartbeat(
            store=identity.store,
            node=identity.node,
            incarnation=self.incarnation,
            name=self._folder.name,
            cluster=identity.cluster,
            url=url,
            external_url=external_url,
            free_bytes=free_bytes,
            total_bytes=total_bytes,
            charter=self._folder.charter,
        )
        headers = bearer(self._secret.heartbeat_token)
        welcome = await ask(
            self._transport, coordinator, HEARTBEAT, beat, headers, HEARTBEAT_TIMEOUT_S
        )
        self._clock_offset_s = welcome.now - world.now()
        registered = identity.store == welcome.charter.id
        self._accepted |= registered
        async with self._joining:
            if self._folder.charter != welcome.charter:
                await asyncio.to_thread(self._folder.join, welcome.charter)
        if not registered:
            await self._beat(coordinator, url, external_url)
