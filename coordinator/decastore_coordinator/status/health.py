"""The status of a store: what it survives now, and what needs attention.

The decoder is run on the placements in use and on those that a put would get. The result is then
cut down to what the catalog's servers survive. The parts are in `status/`.
"""

import asyncio
import dataclasses
from collections.abc import Iterable

from msgspec.structs import replace

from decastore_coordinator.catalog.schema import STORE
from decastore_coordinator.encryption import keyring
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.nodes.node_map import Node, NodeMap
from decastore_coordinator.placement import placing
from decastore_coordinator.placement.new_data import profiles_for_put
from decastore_coordinator.recovery.progress import recovery_progress
from decastore_coordinator.repair.holdings import all_holdings
from decastore_coordinator.shapes.stale import any_stale
from decastore_coordinator.state import State
from decastore_coordinator.status import last_runs, probes
from decastore_coordinator.status.catalog_servers import CatalogServers
from decastore_coordinator.status.redundancy import Redundancy, redundancy_of
from decastore_coordinator.status.verdict import Findings, assess
from decastore_coordinator.status.workers import list_workers
from decastore_protocol.api import maintenance as maintenance_api
from decastore_protocol.api import reports
from decastore_protocol.api.coordinator import PING, STATUS, GetStatus
from decastore_protocol.api.repair import Scope
from decastore_protocol.api.status import Status, WorkerStatus, to_v1
from decastore_protocol.errors import WriteRefused
from decastore_protocol.formats.records import Placement
from decastore_protocol.net.transport import Nothing
from decastore_protocol.runtime.tasks import cancel_all

POLLED_PROBE_AGE_S = 3.0
"""The dashboard and the metrics make do with probes of the catalog's servers that are this old."""


async def status(state: State, request: GetStatus) -> Status:
    if request.probe:
        return (await examine(state, await state.membership.node_map(), max_age_s=0))[0]
    return (await examine(state, []))[0]


async def examine(
    state: State, to_probe: Iterable[Node], max_age_s: float = POLLED_PROBE_AGE_S
) -> tuple[Status, list[Redundancy]]:
    """Returns the status, and the redundancy of each stored or upcoming placement behind it."""
    asking = asyncio.ensure_future(_ask_servers(state, max_age_s))
    try:
        node_map = await state.membership.probe(to_probe)
        stored = [
            await redundancy_of(state, h, node_map) async for h in all_holdings(state.catalog)
        ]
        coming, refusal = await _next_put(state, node_map)
        servers, workers = await asking
    finally:
        await cancel_all([asking])
    recovery = await recovery_progress(state)
    detours = await _detours(state, node_map, stored)
    findings = Findings(
        descriptor=state.descriptor,
        write_margin=state.write_margin,
        node_map=node_map,
        first_release=state.registry.first_release(node_map),
        stored=stored,
        detours=detours,
        any_stale=await any_stale(state),
        coming=coming,
        refusal=refusal,
        recovery=recovery,
        servers=servers,
        workers=workers,
        clock_lag_s=state.store_clock.lag_s,
    )
    found = replace(
        await asyncio.to_thread(assess, findings),
        last_scrub=await last_runs.last_run(state, "scrub"),
        last_gc=await last_runs.last_run(state, "gc"),
    )
    found = replace(found, notes=(*found.notes, *keyring.notes(state, recovery)))
    serving = recovery is None or recovery.serving
    if serving and (counted := await state.monitor.counter(state.store).count(state.catalog)):
        used, age_s = counted
        found = replace(
            found, objects=used.objects, used_bytes=used.used_bytes, counted_s_ago=age_s
        )
    return found, stored + coming


async def _detours(
    state: State, node_map: NodeMap, stored: list[Redundancy]
) -> dict[Placement, bool]:
    """The placements that puts made around unfit nodes, and whether a repair can move them home."""
    detours = {}
    for placement in dict.fromkeys(redundancy.placement for redundancy in stored):
        if home := await state.layouts.home_of(placement):
            detours[placement] = placing.homeward(placement, home, node_map, Scope()) != placement
    return detours


async def _next_put(state: State, node_map: NodeMap) -> tuple[list[Redundancy], str | None]:
    """The placements that a put could get, each with the chunks that would not be stored."""
    # To a put, a node that is failing or full is as good as down.
    node_map = NodeMap(
        {
            node_id: dataclasses.replace(node, up=node.up and node.has_room and not node.failing)
            for node_id, node in node_map.nodes.items()
        }
    )
    try:
        coming = [
            Redundancy(profile, placement, node_map.out_of_reach(placement))
            for profile in profiles_for_put(state, node_map)
            for placement in await state.layouts.choices(profile, node_map)
        ]
    except WriteRefused as error:
        return [], str(error)
    return coming, None


async def _ask_servers(
    state: State, max_age_s: float
) -> tuple[CatalogServers, tuple[WorkerStatus, ...]]:
    """Probes the other coordinators and the engine, and lists the workers that they heard from."""
    monitor, node_map = state.monitor, await state.membership.node_map()
    urls = probes.coordinator_urls(node_map)
    is_alone = len(urls) <= 1 and not state.settings.catalog_is_shared
    engine, peers = await asyncio.gather(
        monitor.probes.engine(state.catalog.engine, max_age_s),
        monitor.probes.peers(
            state.nodes.transport, state.signer, [] if is_alone else urls, max_age_s
        ),
    )
    own = monitor.report()
    if is_alone:
        peers = [probes.Peer(url, up=True, report=own) for url in urls]
    peers = probes.distinct(peers, own)
    heard = [peer.report for peer in peers if peer.report]
    all_asked = len(heard) == len(peers) and (is_alone or bool(urls))
    workers = await list_workers(state.catalog, [own, *heard], all_asked=all_asked)
    return CatalogServers.of(peers, engine, state.descriptor.clusters, node_map), workers


async def _status_v1(state: State, request: GetStatus) -> reports.StatusV1:
    return to_v1(await status(state, request))


async def _pong(state: State, _: Nothing) -> Nothing:
    """Admitting the call has just read the catalog, so an answer shows that it can be read."""
    return Nothing()


async def _answer_probe(state: State, _: Nothing) -> maintenance_api.CoordinatorReport:
    await state.catalog.get(STORE, "")  # A coordinator is up only if it can read the catalog.
    return state.monitor.report()


async def _hear_worker(state: State, beat: maintenance_api.WorkerHeartbeat) -> Nothing:
    state.monitor.workers.receive(beat)
    if not state.obstacle:
        await state.monitor.workers.record(beat, state.catalog, state.clock)
    return Nothing()


ENDPOINTS: Endpoints = (
    Endpoint(PING, _pong, any_phase=True),
    Endpoint(STATUS, _status_v1, any_phase=True),
    Endpoint(maintenance_api.FULL_STATUS, status, any_phase=True),
    Endpoint(maintenance_api.PROBE_COORDINATOR, _answer_probe, any_phase=True),
    Endpoint(maintenance_api.WORKER_HEARTBEAT, _hear_worker, any_phase=True),
    Endpoint(maintenance_api.CHORE_FINISHED, last_runs.record_manual_run),
)
