"""What the tests of a lost or old catalog have in common."""

import asyncio
import shutil

from decastore_coordinator import maintenance
from decastore_coordinator.recovery import backups, evidence, job, registry
from decastore_coordinator.recovery.progress import recovery_progress
from decastore_protocol.runtime import ids
from tests.support.grid import eventually


def hurry_recovery(monkeypatch):
    """Small steps and short waits, so that a few objects take every path."""
    monkeypatch.setattr(maintenance, "TICK_S", 0.2)
    monkeypatch.setattr(job, "MEMBERS_WAIT_S", 0)
    monkeypatch.setattr(job, "BATCH_VERSIONS", 3)
    monkeypatch.setattr(job, "FIRST_RETRY_S", 0.2)
    monkeypatch.setattr(registry, "CHECKPOINT_WAIT_S", 10)
    monkeypatch.setattr(evidence, "PAGE_FILES", 5)
    monkeypatch.setattr("decastore_coordinator.catalog.tables.SCAN_PAGE_ITEMS", 5)
    monkeypatch.setattr(backups, "CLEARED_AT_ONCE", 1)
    monkeypatch.setattr(backups, "STORE_CACHE_S", 0)


async def lose_catalog(grid, engine=None):
    await grid.lose_catalog(engine)

    async def all_heard():
        heard = sum(node.up for node in await grid.state.membership.node_map())
        return grid.state.obstacle and heard == sum(bool(n.running) for n in grid.nodes.values())

    await eventually(all_heard)


async def caught_up(grid):
    async def done():
        return await recovery_progress(grid.state) is None

    await eventually(done)


async def keys(grid):
    return {found.key async for found in grid.client.list()}


def keepers(grid, version):
    """The names of the nodes that have a seal of this version."""
    return [node.name for node in grid.nodes.values() if any(node.path.glob(f"seals/*/{version}"))]


async def copy_catalog(grid, folder):
    await grid.stop_coordinator()
    folder.mkdir()
    for path in grid.root.glob("catalog.sqlite*"):
        shutil.copy(path, folder)
    await grid.start_coordinator()


async def put_back(grid, folder):
    await grid.stop_coordinator()
    shutil.copytree(folder, grid.root, dirs_exist_ok=True)
    await grid.start_coordinator()


def hold_once(monkeypatch, owner, name, when=lambda *_: True):
    """Pause the first matching call of a coroutine function."""
    real, arrived, go_on = getattr(owner, name), asyncio.Event(), asyncio.Event()

    async def held(*arguments):
        if not arrived.is_set() and when(*arguments):
            arrived.set()
            await go_on.wait()
        return await real(*arguments)

    monkeypatch.setattr(owner, name, held)
    return arrived, go_on


def next_version_is(monkeypatch, version):
    real, left = ids.random_hex, [version]
    monkeypatch.setattr(ids, "random_hex", lambda n: left.pop() if n == 16 and left else real(n))
