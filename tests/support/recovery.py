"""What the tests of a lost or old catalog have in common."""

from decastore_coordinator import maintenance
from decastore_coordinator.recovery import backups, evidence, job, registry
from decastore_coordinator.recovery.progress import recovery_progress
from tests.support.grid import eventually


def hurry_recovery(monkeypatch):
    """Small steps and short waits, so that a few objects take every path."""
    monkeypatch.setattr(maintenance, "TICK_S", 0.2)
    monkeypatch.setattr(job, "MEMBERS_WAIT_S", 0)
    monkeypatch.setattr(job, "BATCH_VERSIONS", 3)
    monkeypatch.setattr(job, "FIRST_RETRY_S", 0.2)
    monkeypatch.setattr(registry, "CHECKPOINT_WAIT_S", 10)
    monkeypatch.setattr(evidence, "PAGE_FILES", 5)
    monkeypatch.setattr(backups, "CLEARED_AT_ONCE", 1)
    monkeypatch.setattr(backups, "STORE_CACHE_S", 0)


async def lose_catalog(grid):
    await grid.lose_catalog()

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
