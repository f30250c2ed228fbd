"""Faults that the simulation has found, each reduced to its cause."""

import errno

from decastore_coding.codes import ProductCode
from decastore_node import disk_health, heartbeat
from decastore_protocol.api.node import PUT_SEALS
from decastore_protocol.errors import NoSpace
from tests.support.grid import eventually, running_grid
from tests.support.packs import put_packed, read_all, small_objects
from tests.support.sick_disks import DiskFaults


async def test_a_missed_seal_does_not_let_compaction_weaken_a_pack(tmp_path, monkeypatch):
    """The catalog notes a missed seal as a missing chunk, though the chunk is there."""

    async def refuse(request, real):
        raise NoSpace("The disk is full.")

    async def has_filled():
        return not (await grid.state.membership.node_map()).named("blue-2").has_room

    monkeypatch.setattr(disk_health, "PROBE_INTERVAL_S", 0.1)
    monkeypatch.setattr(heartbeat, "HEARTBEAT_INTERVAL_S", 0.1)
    shape = {"code": ProductCode.parse("6,4x6,4"), "clusters": ("red", "green", "blue")}
    async with running_grid(tmp_path, nodes=2, **shape) as grid:
        undos = [node.intercept(PUT_SEALS.path, refuse) for node in grid.pick("blue")]
        objects = await put_packed(grid, small_objects(20))
        for undo in undos:
            undo()
        await grid.client.delete("small/000")
        del objects["small/000"]
        with DiskFaults(monkeypatch).failing(
            grid.nodes["blue-2"].path / "*", ("create",), errno.EDQUOT
        ):
            await eventually(has_filled)
            report = await grid.client.pack()
        assert report.objects_packed == 0 and "less protected" in report.left_undone[0]
        async with grid.without("blue-1", "red-1"):
            assert await read_all(grid) == objects
