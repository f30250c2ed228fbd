"""The store key: its export and rotation, and recoveries with the wrong one or none."""

import dataclasses

import pytest

from decastore import Client, Conflict, NotFound, Unreachable, WrongKey
from decastore_coordinator.catalog import schema
from decastore_protocol.api.encryption import ROTATE_STORE_KEY
from tests.support.encryption import SECRET, is_readable_on_nodes, secret_bytes
from tests.support.grid import STRIPE_BYTES, TOKEN, intercept, running_grid
from tests.support.packs import bytes_on_disks, rows
from tests.support.recovery import caught_up, copy_catalog, lose_catalog, put_back

pytestmark = pytest.mark.usefixtures("quick_recovery")

OBJECTS = {f"{SECRET}{size}": secret_bytes(size) for size in (10, STRIPE_BYTES)}
OTHER_KEY = "ab" * 32 + "\n"


@pytest.fixture
async def grid(tmp_path):
    async with running_grid(tmp_path / "store", 1, encrypt=True) as grid:
        for key, data in OBJECTS.items():
            await grid.client.put(key, data)
        grid.key_file = grid.root / "store.key"
        yield grid


async def restart(grid, **settings):
    await grid.stop_coordinator()
    grid.settings = dataclasses.replace(grid.settings, **settings)
    await grid.start_coordinator()


async def test_status_asks_for_an_export_and_no_node_has_the_key(grid, tmp_path):
    client, saved = grid.client, tmp_path / "saved.key"
    assert "has not been exported" in "".join((await client.status()).notes)
    assert (await client.export_store_key(saved)).exported
    assert (saved.read_text(), saved.stat().st_mode & 0o777) == (grid.key_file.read_text(), 0o600)
    assert (await client.status()).notes == ()
    await client.backup_catalog(backup := tmp_path / "backup")
    held, key = bytes_on_disks(grid) + backup.read_bytes(), saved.read_text().strip()
    assert bytes.fromhex(key) not in held
    assert key.encode() not in held
    with pytest.raises(Conflict, match="exists"):
        await client.export_store_key(backup)


async def test_a_coordinator_without_the_setting_still_encrypts(grid):
    await restart(grid, encrypt=False)
    assert (await grid.client.put(SECRET, secret_bytes(99))).encrypted
    await lose_catalog(grid)
    await grid.client.rebuild_catalog()
    assert (await grid.client.put(SECRET, secret_bytes(99))).encrypted
    assert not is_readable_on_nodes(grid)


@pytest.mark.parametrize("text", [None, OTHER_KEY])
async def test_a_recovery_with_the_wrong_key_or_none_changes_nothing(grid, tmp_path, text):
    client, right, files = grid.client, grid.key_file.read_text(), grid.files()
    await client.backup_catalog(backup := tmp_path / "backup")
    grid.key_file.write_text(text) if text else grid.key_file.unlink()
    await lose_catalog(grid)
    with pytest.raises(WrongKey, match=r"store\.key.*Nothing was changed"):
        await client.rebuild_catalog(discard_unsealed=True)
    with pytest.raises(WrongKey, match=r"store\.key.*Nothing was changed"):
        await client.restore_catalog(backup)
    assert not await rows(grid, schema.MANIFESTS) + await rows(grid, schema.RECOVERY)
    assert (grid.files(), grid.state.store.phase) == (files, "lost")
    grid.key_file.write_text(right)
    assert (await client.rebuild_catalog()).objects == len(OBJECTS)
    await grid.assert_reads(OBJECTS)


async def test_a_lost_key_costs_only_what_it_has_encrypted(tmp_path):
    async with running_grid(tmp_path, 1) as grid:
        client, key_file = grid.client, tmp_path / "store.key"
        await client.put("plain", b"plain")
        await client.put("secret", b"secret", encrypt=True)
        lost, name = key_file.read_text(), (await client.store_key()).fingerprint
        with pytest.raises(Conflict, match="has that key"):
            await client.abandon_store_key(name)
        key_file.unlink()
        await lose_catalog(grid)
        with pytest.raises(WrongKey, match=f"{name}.*abandon"):
            await client.rebuild_catalog()
        assert await client.abandon_store_key(name) == await client.abandon_store_key(name)
        assert (await client.rebuild_catalog(discard_unsealed=True)).objects == 1
        await client.put("later", b"later", encrypt=True)
        await client.gc(grace=0, audit=True)
        key_file.write_text(key_file.read_text() + lost)
        await client.rebuild_catalog()
        await grid.assert_reads({key: key.encode() for key in ("plain", "secret", "later")})


async def test_an_old_copy_of_the_catalog_waits_for_the_key(grid, tmp_path):
    right = grid.key_file.read_text()
    await copy_catalog(grid, tmp_path / "copy")
    await grid.client.put("later", b"later")
    grid.key_file.unlink()
    await put_back(grid, tmp_path / "copy")
    with pytest.raises(Conflict, match=r"cannot catch up.*store key"):
        await grid.client.get("later")
    grid.key_file.write_text(right)
    await caught_up(grid)
    await grid.assert_reads(OBJECTS | {"later": b"later"})


async def test_without_the_key_a_store_still_repairs_and_deletes(grid):
    client, right, (gone, kept) = grid.client, grid.key_file.read_text(), OBJECTS
    grid.key_file.unlink()
    await restart(grid)
    for refused in (client.get(kept), client.put("k", b"v"), client.copy(kept, "k")):
        with pytest.raises(WrongKey):
            await refused
    assert "No encrypted object can be read" in "".join((await client.status()).notes)
    assert not grid.key_file.exists()
    await grid.wipe("red")
    await client.repair()
    await client.delete(gone)
    grid.key_file.write_text(right)
    await lose_catalog(grid)
    await client.rebuild_catalog()
    assert [each.key async for each in client.list()] == [kept]
    assert not is_readable_on_nodes(grid)


async def test_after_a_rotation_only_the_new_key_opens_old_seals_and_backups(grid, tmp_path):
    client, old, new = grid.client, grid.key_file.read_text(), tmp_path / "new.key"
    await client.backup_catalog(backup := tmp_path / "backup")
    await grid.stop("red")
    files = {path: path.read_bytes() for path in grid.files()}
    info = await client.rotate_store_key(new)
    assert (info.rotations, info.exported, info.nodes_behind) == (1, True, ("red-1",))
    assert await client.rotate_store_key(new) == info
    assert {path: path.read_bytes() for path in grid.files()} == files
    assert grid.key_file.read_text() == old + new.read_text()  # Red has not heard.
    await client.put("later", b"later")

    grid.key_file.write_text(old)
    await grid.start("red")
    await lose_catalog(grid)
    with pytest.raises(WrongKey, match=info.fingerprint):
        await client.rebuild_catalog()
    grid.key_file.write_text(new.read_text())
    await lose_catalog(grid)
    await client.restore_catalog(backup)
    await grid.assert_reads(OBJECTS | {"later": b"later"})
    assert (await client.store_key()).fingerprint == info.fingerprint
    await caught_up(grid)
    await client.rotate_store_key(third := tmp_path / "third.key")
    assert grid.key_file.read_text() == third.read_text()


async def test_a_rotation_that_is_cut_short_loses_nothing_and_can_be_repeated(grid, tmp_path):
    async def refuse(request, real):
        raise NotFound("Refused by the test.")

    undo, new = intercept(grid.routes, ROTATE_STORE_KEY.path, refuse), tmp_path / "new.key"
    with pytest.raises(NotFound):
        await grid.client.rotate_store_key(new)
    undo()
    await restart(grid)
    await grid.assert_reads(OBJECTS)
    assert (await grid.client.rotate_store_key(new)).rotations == 1
    assert grid.key_file.read_text() == new.read_text()


async def test_every_coordinator_must_take_the_new_key(grid, tmp_path):
    new, folder = tmp_path / "new.key", tmp_path / "second"
    folder.mkdir()
    (folder / "store.key").write_text(grid.key_file.read_text())
    second = type(grid)(folder)
    await second.start_coordinator(_Shared(grid.state.catalog.engine))
    try:
        async with Client([grid.url, second.url], TOKEN) as client:
            await second.stop_coordinator()
            with pytest.raises(Unreachable, match="not rotated"):
                await client.rotate_store_key(new)
            assert (await client.store_key()).rotations == 0
            await second.start_coordinator(_Shared(grid.state.catalog.engine))
            await client.rotate_store_key(new)
        assert (folder / "store.key").read_text() == grid.key_file.read_text() == new.read_text()
        await grid.client.put("later", b"later")
        await second.assert_reads(OBJECTS | {"later": b"later"})
    finally:
        await second.stop_coordinator()
        await second.transport.close()


class _Shared:
    """Another coordinator's engine, which stays open."""

    def __init__(self, engine):
        self._engine = engine

    def __getattr__(self, name):
        return getattr(self._engine, name)

    async def close(self):
        pass
