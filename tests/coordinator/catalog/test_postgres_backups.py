"""A catalog moves into PostgreSQL and out again, by backup and restore."""

from tests.support.grid import STRIPE_BYTES, running_grid
from tests.support.postgres import engine_at
from tests.support.recovery import caught_up, keys, lose_catalog


async def test_a_store_moves_from_sqlite_to_postgres_and_back(postgres, tmp_path, quick_recovery):
    async def move_to(engine, backup):
        """The token shows that the backup was used, since the nodes do not know of it."""
        assert (await grid.client.backup_catalog(backup)).objects == len(objects)
        await lose_catalog(grid, engine)
        await grid.client.restore_catalog(backup)
        await caught_up(grid)
        assert [token.name for token in await grid.client.tokens()] == ["kept"]
        assert await keys(grid) == set(objects)
        await grid.assert_reads(objects)

    async with running_grid(tmp_path / "store", nodes=1) as grid:
        objects = await grid.put_all([0, 10, 2 * STRIPE_BYTES])
        await grid.client.create_token("kept", "admin")
        await move_to(engine_at(postgres.empty_database()), tmp_path / "of-sqlite")
        assert "PostgreSQL" in (await grid.client.status()).catalog

        objects |= await grid.put_all([20, STRIPE_BYTES])
        await grid.client.delete("object-10")
        del objects["object-10"]
        await grid.client.restore_catalog(tmp_path / "of-sqlite", replace=True)
        await caught_up(grid)
        assert await keys(grid) == set(objects)

        await move_to(None, tmp_path / "of-postgres")
        assert "SQLite" in (await grid.client.status()).catalog
