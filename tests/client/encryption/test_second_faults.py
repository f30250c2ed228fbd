"""A missing, abandoned or rotated store key, together with something else that is wrong."""

import dataclasses

import pytest

from decastore import WrongKey
from decastore._bulk.writer import put_small
from decastore._data.small_objects import SmallObject
from decastore.backend import Backend
from decastore_protocol.api.buckets import AMEND_OBJECT, AmendObject
from tests.support.encryption import SECRET, is_readable_on_nodes
from tests.support.grid import STRIPE_BYTES, payload, running_grid
from tests.support.packs import read_all, stream_of
from tests.support.recovery import keys, lose_catalog

pytestmark = pytest.mark.usefixtures("quick_recovery")
LARGE = payload(STRIPE_BYTES)


@pytest.fixture
async def encrypting(tmp_path):
    async with running_grid(tmp_path / "store", 1, encrypt=True) as grid:
        yield grid


async def take_key(grid):
    """Restarts the coordinator without the key, and returns what puts it back."""
    path = grid.root / "store.key"
    text = path.read_text()
    path.unlink()
    await grid.stop_coordinator()
    await grid.start_coordinator()
    await grid.state.membership.probe()
    return lambda: path.write_text(text)


async def tag(grid, key):
    backend = Backend(grid.client)
    manifest = await backend.find("default", key, None)
    order = AmendObject(manifest.version, manifest.generation, "tag:", {"tag:a": "b"})
    await backend.call(AMEND_OBJECT, order)


async def test_the_former_key_stays_until_every_cluster_has_heard(encrypting, tmp_path):
    grid = encrypting
    await grid.client.put("k", LARGE)
    await grid.stop("green", "blue", "yellow")
    await grid.state.membership.probe()
    await grid.client.rotate_store_key(tmp_path / "new.key")
    await grid.stop("red")
    await grid.lose_catalog()
    await grid.start("green", "blue", "yellow")
    await grid.client.rebuild_catalog()
    await grid.assert_reads({"k": LARGE})


async def test_plain_objects_and_their_markers_outlive_an_abandoned_key(tmp_path):
    async with running_grid(tmp_path / "store", 1) as grid:
        await grid.client.configure_bucket("default", versioning="enabled")
        await grid.client.put_many({"tagged": LARGE, "deleted": b"plain"})
        await grid.stop_coordinator()
        grid.settings = dataclasses.replace(grid.settings, encrypt=True)
        await grid.start_coordinator()
        await grid.client.put("secret", b"s")
        await tag(grid, "tagged")
        await grid.client.delete("deleted")
        name = (await grid.client.store_key()).fingerprint
        (grid.root / "store.key").unlink()
        await lose_catalog(grid)
        await grid.client.abandon_store_key(name)
        await grid.client.rebuild_catalog()
        assert await keys(grid) == {"tagged"}


async def test_a_delete_without_the_key_does_not_bring_back_the_overwritten(encrypting):
    grid = encrypting
    await grid.client.put("k", LARGE)
    small = [SmallObject("default", "k", b"2"), SmallObject("other", "x", b"x")]
    assert len([each async for each in put_small(grid.client._session, stream_of(small))]) == 2
    give_back = await take_key(grid)
    with pytest.raises(WrongKey):
        await tag(grid, "k")
    await grid.client.delete("k")
    give_back()
    await lose_catalog(grid)
    await grid.client.rebuild_catalog()
    assert await keys(grid) == set()


async def test_a_marker_that_could_not_be_hidden_is_refused(tmp_path):
    async with running_grid(tmp_path / "store", 1) as grid:
        await grid.client.configure_bucket("default", versioning="enabled", encrypt=True)
        await grid.client.put(SECRET, LARGE)
        give_back = await take_key(grid)
        with pytest.raises(WrongKey):
            await grid.client.delete(SECRET)
        await grid.client.gc(grace=0)
        assert await keys(grid) == {SECRET}
        give_back()
        await grid.client.delete(SECRET)
        assert not is_readable_on_nodes(grid)


async def test_gc_sends_the_seals_that_a_repair_without_the_key_left_out(encrypting):
    grid = encrypting
    await grid.client.put("k", LARGE)
    give_back = await take_key(grid)
    for cluster in ("red", "green", "blue"):
        await grid.wipe(cluster)
        await grid.client.repair()
    await grid.client.gc(grace=0)
    give_back()
    await grid.client.gc(grace=0)
    await grid.wipe("yellow")
    await lose_catalog(grid)
    await grid.client.rebuild_catalog()
    await grid.assert_reads({"k": LARGE})


async def test_an_abandoned_object_does_not_fail_the_others_of_its_batch(encrypting):
    grid = encrypting
    await grid.client.put("old", b"old")
    name = (await grid.client.store_key()).fingerprint
    await take_key(grid)
    await grid.client.abandon_store_key(name)
    await grid.client.put("new", b"new")
    outcomes = await read_all(grid)
    assert outcomes["new"] == b"new"
    assert isinstance(outcomes["old"], WrongKey)
