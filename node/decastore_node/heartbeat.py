"""A node's membership: it reports to every coordinator, and learns the store's id and time."""

import asyncio
import logging
import math
from contextlib import suppress
from dataclasses import dataclass

from msgspec.structs import replace

from decastore_node.disk_health import DiskHealth
from decastore_node.folder import DataFolder
from decastore_node.grant_clock import GrantClock
from decastore_protocol.api.coordinator import HEARTBEAT, Heartbeat, Welcome
from decastore_protocol.api.heartbeats import (
    MAX_COORDINATORS,
    REPORT_NODE,
    NodeCondition,
    NodeReport,
)
from decastore_protocol.errors import (
    AccessDenied,
    Conflict,
    DecastoreError,
    InvalidRequest,
    UnknownRoute,
)
from decastore_protocol.grants import NodeSecret
from decastore_protocol.limits import HEARTBEAT_INTERVAL_S
from decastore_protocol.net.transport import Transport, ask, bearer
from decastore_protocol.runtime import ids
from decastore_protocol.runtime.tasks import together

log = logging.getLogger(__name__)

HEARTBEAT_TIMEOUT_S = 4.0
FIRST_CONTACT_INTERVAL_S = 0.2
UPGRADE_CHECK_INTERVAL_S = 30.0
"""How often a coordinator of the first release is offered the newer heartbeat again."""
TIME_REFRESH_INTERVAL_S = 0.5
TIME_REFRESH_TIMEOUT_S = 1.0


@dataclass
class _Link:
    """One coordinator, and the addresses that this node gives it."""

    coordinator: str
    url: str
    external_url: str
    plain_until: float = -math.inf
    """Until this monotonic time, the coordinator is sent the heartbeat of the first release."""


class Heartbeats:
    def __init__(self, folder: DataFolder, secret: NodeSecret, transport: Transport) -> None:
        self._folder = folder
        self._secret = secret
        self.transport = transport
        self._clock = GrantClock()
        self._links: dict[str, _Link] = {}
        self._joining = asyncio.Lock()
        self._refreshing = asyncio.Lock()
        self._refreshed_at = -math.inf
        self._accepted = False
        self.disk_health = DiskHealth(folder)
        self.incarnation = ids.random_hex(8)

    def now(self) -> float:
        """The coordinator's time, whatever this machine's clock says."""
        return self._clock.now()

    async def accepts_expiry(self, expires_at: float) -> bool:
        """Whether a grant is still valid.

        Before refusing one, it asks the coordinators for the time again, in case their clock has
        jumped.
        """
        if not self._clock.accepts(expires_at):
            await self._refresh_time()
        return self._clock.accepts(expires_at)

    async def run(self, coordinator: str, url: str, external_url: str) -> None:
        """Sends heartbeats for ever.

        Raises only if the node is refused before it was ever accepted.
        """
        link = self._links[coordinator] = _Link(coordinator, url, external_url)
        try:
            await together([self.disk_health.watch(), self._keep_beating(link)])
        finally:
            self._links.pop(coordinator, None)

    async def _keep_beating(self, link: _Link) -> None:
        monotonic, reported = asyncio.get_running_loop().time, None
        while True:
            began_at = monotonic()
            try:
                await self._beat(link)
                state, level = f"Registered with {link.coordinator}", logging.INFO
            except (DecastoreError, OSError) as error:
                refused = isinstance(error, AccessDenied | Conflict | InvalidRequest)
                if refused and not self._accepted:
                    raise
                state, level = f"No heartbeat to {link.coordinator}: {error}", logging.WARNING
            if state != reported:
                log.log(level, "%s", state)
                reported = state
            # Count the interval from the start of the beat, or a slow node would seem silent.
            interval_s = HEARTBEAT_INTERVAL_S if self._accepted else FIRST_CONTACT_INTERVAL_S
            await asyncio.sleep(max(0.0, began_at + interval_s - monotonic()))

    async def _beat(self, link: _Link) -> None:
        store = self._folder.identity.store
        welcome = await self._send(link)
        registered = store == welcome.charter.id
        self._accepted |= registered
        async with self._joining:
            if self._folder.charter != welcome.charter:
                await asyncio.to_thread(self._folder.join, welcome.charter)
        if not registered:
            await self._beat(link)

    async def _refresh_time(self) -> None:
        """Sends an extra heartbeat to learn the time. Concurrent callers share one."""
        monotonic = asyncio.get_running_loop().time
        asked_at = monotonic()

        async def send(link: _Link) -> None:
            with suppress(DecastoreError, OSError):  # A TimeoutError is an OSError.
                async with asyncio.timeout(TIME_REFRESH_TIMEOUT_S):
                    await self._send(link)

        async with self._refreshing:
            if self._refreshed_at <= asked_at:
                await asyncio.sleep(
                    max(0.0, self._refreshed_at + TIME_REFRESH_INTERVAL_S - monotonic())
                )
                self._refreshed_at = monotonic()
                await together(map(send, self._links.values()))

    async def _send(self, link: _Link) -> Welcome:
        monotonic = asyncio.get_running_loop().time
        report, welcome = await self._report(link), None
        transport, headers = self.transport, bearer(self._secret.heartbeat_token)
        if monotonic() >= link.plain_until:
            try:
                welcome = await ask(
                    transport, link.coordinator, REPORT_NODE, report, headers, HEARTBEAT_TIMEOUT_S
                )
            except UnknownRoute:
                link.plain_until = monotonic() + UPGRADE_CHECK_INTERVAL_S
        if welcome is None:
            # An old coordinator knows nothing of failing disks, but it does avoid full ones.
            beat = replace(report.beat, free_bytes=0) if self.disk_health.fault else report.beat
            welcome = await ask(
                transport, link.coordinator, HEARTBEAT, beat, headers, HEARTBEAT_TIMEOUT_S
            )
        self._clock.follow(welcome.now)
        return welcome

    async def _report(self, link: _Link) -> NodeReport:
        # This touches the disk on purpose: if the disk hangs or is gone, the heartbeats stop.
        free_bytes, total_bytes = await asyncio.to_thread(self._space)
        identity, health = self._folder.identity, self.disk_health
        health.update()
        beat = Heartbeat(
            store=identity.store,
            node=identity.node,
            incarnation=self.incarnation,
            name=self._folder.name,
            cluster=identity.cluster,
            url=link.url,
            external_url=link.external_url,
            free_bytes=0 if health.full else free_bytes,
            total_bytes=total_bytes,
            charter=self._folder.charter,
        )
        coordinators = tuple(self._links)[:MAX_COORDINATORS]
        return NodeReport(
            beat, NodeCondition(health.fault, health.failing_s, health.write_s, coordinators)
        )

    def _space(self) -> tuple[int, int]:
        self._folder.require_present()
        return self._folder.disk.space()
