"""A role decides whether a recovery waits for a node, so it must not be lost with the catalog."""

import pytest

from decastore_coordinator.recovery.registry import RegistrySync
from tests.support.recovery import lose_catalog

pytestmark = pytest.mark.usefixtures("quick_recovery")


async def test_an_undrain_is_on_the_nodes_when_it_is_acknowledged(grid, monkeypatch):
    async def never_in_time(self):
        pass

    await grid.client.put("k", b"data")
    await grid.client.drain("red-1")
    await grid.state.registry.exchange()
    monkeypatch.setattr(RegistrySync, "keep_up", never_in_time)
    await grid.client.undrain("red-1")
    await lose_catalog(grid)
    await grid.client.rebuild_catalog()
    states = {node.name: node.state for node in (await grid.client.status()).nodes}
    assert states["red-1"] != "drained"
