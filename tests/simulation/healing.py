"""The end of all faults, and what must hold once the store has had its chance to heal."""

import asyncio

from decastore_coordinator.status.workers import SILENT_AFTER_S
from decastore_protocol.runtime.clock_jumps import MAX_SKEW_S
from tests.simulation.clock import now
from tests.simulation.machines import PROBATION_S, SETTLING_S
from tests.simulation.model import LATEST_ARRIVAL_S
from tests.simulation.reshapes import finish_reshape, retire_emptied_clusters
from tests.simulation.store import LEASE_S


async def calm(store):
    """End the faults of links and disks. Stopped nodes stay stopped, and clocks stay wrong."""
    store.coordinator.calm()
    for node in store.nodes:
        node.calm()
    await store.coordinator.running()


async def heal(store, work, *, catalog_kept=True):
    """Do what an operator would, and require full health and every acknowledged byte.

    Unless the `catalog_kept` all its records, gc has to leave some blobs that it does not know.
    """
    store.tell("heal")
    await calm(store)
    await store.start_nodes()
    asyncio.get_running_loop().skip(LATEST_ARRIVAL_S)  # Leases and claims run out.
    await asyncio.sleep(SETTLING_S)
    await store.network.deliver_late_requests()
    admin = store.client()
    for node in store.nodes:
        if node.draining:
            await admin.undrain(node.name)
            node.draining = False
    await _await_all_nodes(store)
    await admin.gc(grace=0, audit=store.audit)
    await finish_reshape(store)
    await _free_unused_blobs(store, catalog_kept=catalog_kept)
    await retire_emptied_clusters(store)
    repaired, rebalanced = (await admin.scrub()).repair, await admin.rebalance()
    for report in (repaired, rebalanced):
        assert not report.unrecoverable, report.unrecoverable
    undone = [note for note in repaired.left_undone if not note.endswith("decastore rebalance")]
    assert not undone and not rebalanced.left_undone, (undone, rebalanced.left_undone)
    store.oracle.hidden_damage = False
    status = await store.checked_status()
    if status.workers:
        status = await _replace_dead_workers(store, work)
    notes = [note for note in status.notes if not note.startswith(store.reminders)]
    assert (status.health, notes) == ("healthy", []), status.notes
    for key in store.keys:
        await work.get(store.host(), key)
    store.oracle.check_full_health()
    store.moves.check_catalog()
    for node in store.nodes:
        node.trust()
    store.raise_bugs()


async def _await_all_nodes(store):
    deadline = now() + PROBATION_S
    while True:
        status = await store.client().status()
        if sum(map(_is_sound, status.nodes)) == len(store.nodes) and not status.recovery:
            return
        assert now() < deadline, f"The store does not settle: {status.nodes} {status.notes}"
        await asyncio.sleep(5.0)


async def _free_unused_blobs(store, *, catalog_kept):
    admin = store.client()
    if store.oracle.unused_blobs():
        await admin.gc(grace=0, audit=store.audit)
    if store.oracle.unused_blobs() and store.counts["coordinator clock back"]:
        # gc has dated the leases of abandoned uploads anew, and they have to run out.
        asyncio.get_running_loop().skip(MAX_SKEW_S + LEASE_S)
        await asyncio.sleep(SETTLING_S)
        await admin.gc(grace=0, audit=store.audit)
    if catalog_kept:
        unused = sorted(store.oracle.unused_blobs())
        assert not unused, f"gc has not freed {unused}, which are out of use."


async def _replace_dead_workers(store, work):
    """Status reports a worker that was killed until it has seen another run in its place."""
    asyncio.get_running_loop().skip(SILENT_AFTER_S)
    await asyncio.sleep(SETTLING_S)
    worker = asyncio.ensure_future(work.attempt(work.worker))
    await asyncio.sleep(1.0)
    await store.client().status()
    await worker
    return await store.checked_status()


def _is_sound(node):
    return node.state in ("up", "standby") and node.free_bytes > 0
