"""A catalog that has filled its quota in etcd can be emptied."""

import asyncio
import os
from contextlib import aclosing, suppress
from itertools import count

import pytest

from decastore import NoSpace
from decastore_coordinator.catalog.engine import Change
from decastore_coordinator.catalog.sqlite import SqliteEngine
from tests.support.etcd import running_etcd
from tests.support.grid import eventually, running_grid

QUOTA = "--quota-backend-bytes=1000000"


async def overwrite(engine, times):
    """Makes history, and no more live data. etcd measures itself only every 0.1 s."""
    for _ in range(times):
        assert await engine.commit(Change({}, {b"churn": os.urandom(50_000)}))
        await asyncio.sleep(0.02)


async def test_a_full_store_can_be_emptied_and_used_again(tmp_path):
    """The coordinator is not told the quota, and finds it out."""
    with running_etcd(tmp_path, 1, QUOTA) as etcd:
        async with running_grid(tmp_path / "store", 1) as grid:
            await grid.stop_coordinator()
            source = SqliteEngine(grid.root / "catalog.sqlite")
            engine = etcd.engine("p/")
            async for page in source.snapshot():
                await engine.commit(Change({}, {entry.key: entry.value for entry in page}))
            await source.close()
            await grid.start_coordinator(engine)
            client, keys = grid.client, []
            with pytest.raises(NoSpace, match="deleting still work"):
                for number in count():
                    key = f"{number:04}" + "k" * 900
                    await client.put(key, b"v", metadata={"note": "m" * 1500})
                    keys.append(key)
            assert len(keys) > 30
            assert any("of its quota" in warning for warning in (await engine.health()).warnings)
            for key in keys:
                await client.delete(key)
            await client.gc(grace=0)

            async def takes_a_put():
                with suppress(NoSpace):
                    return await client.put("again", b"w")

            await eventually(takes_a_put)
            assert [found.key async for found in client.list()] == ["again"]


async def test_history_alone_never_stops_a_cluster(tmp_path):
    with running_etcd(tmp_path, 3, QUOTA) as etcd:
        engine = etcd.engine("p/", etcd.urls[:1], login=("root", "password"), enable_auth=True)
        await overwrite(engine, 70)
        await engine.close()


async def test_a_running_backup_keeps_its_history(tmp_path):
    with running_etcd(tmp_path, 1, QUOTA) as etcd:
        engine = etcd.engine("p/")
        for start in range(0, 300, 100):
            await engine.commit(Change({}, {b"%03d" % n: b"" for n in range(start, start + 100)}))
        async with aclosing(engine.snapshot()) as pages:
            first = await anext(pages)
            with pytest.raises(NoSpace, match="A backup is reading"):
                await overwrite(engine, 500)
            assert len(first) + len(await anext(pages)) == 300
        await overwrite(engine, 1)
        await engine.close()


@pytest.mark.parametrize("other_prefix", ["a/", "z/"])
async def test_the_history_of_a_shared_etcd_is_left_alone(tmp_path, other_prefix):
    with running_etcd(tmp_path, 1, QUOTA) as etcd:
        engine, other = etcd.engine("p/"), etcd.engine(other_prefix)
        await other.commit(Change({}, {b"theirs": b"1"}))
        revision = (await other.get(b"theirs")).revision
        with pytest.raises(NoSpace, match=r"keys of others.*alarm disarm"):
            await overwrite(engine, 500)
        assert etcd.ask(etcd.urls[0], "/v3/kv/range", {"key": "eA==", "revision": revision})
        await engine.close()
        await other.close()
