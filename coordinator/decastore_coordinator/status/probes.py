"""Asks the other coordinators and etcd's members whether they can serve."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

from decastore_coordinator.auth.signer import Signer
from decastore_coordinator.catalog.engine import Engine, EngineHealth
from decastore_coordinator.nodes.node_map import NodeMap
from decastore_coordinator.status.readings import Reading
from decastore_protocol.api.coordinator import PING
from decastore_protocol.api.maintenance import PROBE_COORDINATOR, CoordinatorReport
from decastore_protocol.config.settings import parse_url
from decastore_protocol.errors import AccessDenied, DecastoreError, UnknownRoute
from decastore_protocol.net.transport import Nothing, Transport, ask, bearer
from decastore_protocol.runtime.tasks import together

PROBE_TIMEOUT_S = 2.0
KNOWN_DOWN_WAIT_S = 0.5
"""A server that was down at the last probe holds up a status for no longer than this."""
MAX_COORDINATORS = 64

_NO_SUCH_TOKEN = "coordinator probe."

T = TypeVar("T")


@dataclass(frozen=True)
class Peer:
    url: str
    up: bool
    report: CoordinatorReport | None = None
    """None if it is down, or of the first release."""
    folder: str = ""
    """The name of its data folder, from the last report that it gave."""


class Probes:
    """The latest probe of each other coordinator, and of the catalog's engine."""

    def __init__(self) -> None:
        self._peers: dict[str, Reading[Peer]] = {}
        self._engine = Reading[EngineHealth]()

    async def engine(self, engine: Engine, max_age_s: float) -> EngineHealth:
        last = self._engine.value
        was_down = last is not None and not all(replica.up for replica in last.replicas)
        found = await _refresh(self._engine, engine.health, max_age_s, was_down)
        return found or EngineHealth()

    async def peers(
        self, transport: Transport, signer: Signer, urls: list[str], max_age_s: float
    ) -> list[Peer]:
        self._peers = {url: self._peers.get(url) or Reading() for url in urls}

        async def probe(url: str, reading: Reading[Peer]) -> Peer:
            last = reading.value
            was_down, folder = (not last.up, last.folder) if last else (False, "")
            found = await _refresh(
                reading, lambda: _probe(transport, signer, url, folder), max_age_s, was_down
            )
            return found or Peer(url, up=False)

        return await together([probe(url, reading) for url, reading in self._peers.items()])


def distinct(peers: list[Peer], own: CoordinatorReport) -> list[Peer]:
    """Lists each coordinator once, however many URLs it has, and always includes this one."""
    found: dict[str, Peer] = {}
    for peer in [*peers, Peer("", up=True, report=own, folder=own.folder)]:
        found.setdefault(peer.report.incarnation if peer.report else peer.url, peer)
    return list(found.values())


def coordinator_urls(node_map: NodeMap) -> list[str]:
    """The URLs that live nodes send heartbeats to. A dead node's list may be out of date."""
    urls = set()
    for url in {url for node in node_map if node.up for url in node.coordinators}:
        with suppress(DecastoreError):
            urls.add(parse_url(url))
    return sorted(urls)[:MAX_COORDINATORS]


async def _refresh(
    reading: Reading[T], measure: Callable[[], Awaitable[T]], max_age_s: float, was_down: bool
) -> T | None:
    return await reading.refresh(measure, max_age_s, KNOWN_DOWN_WAIT_S if was_down else None)


async def _probe(transport: Transport, signer: Signer, url: str, last_folder: str) -> Peer:
    ticket = bearer(signer.ticket().token)
    with suppress(DecastoreError, TimeoutError):
        async with asyncio.timeout(PROBE_TIMEOUT_S):
            with suppress(UnknownRoute):
                report = await ask(
                    transport, url, PROBE_COORDINATOR, Nothing(), ticket, PROBE_TIMEOUT_S
                )
                return Peer(url, up=True, report=report, folder=report.folder)
            # A coordinator of the first release has no route that this one has a token for. But it
            # looks an unknown token up in the catalog, so a refusal shows that it can read that.
            with suppress(AccessDenied):
                await ask(transport, url, PING, Nothing(), bearer(_NO_SUCH_TOKEN), PROBE_TIMEOUT_S)
            return Peer(url, up=True)
    return Peer(url, up=False, folder=last_folder)
