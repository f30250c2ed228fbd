"""What any release stored still opens whole."""

import hashlib
import tarfile
from pathlib import Path

import pytest

from decastore_coordinator.recovery import backups
from tests.formats.contents import (
    HISTORY,
    METADATA,
    OBJECTS,
    OUTAGE,
    PACKED,
    RETENTION,
    RULE,
    SETTINGS,
)
from tests.support.archives import extract
from tests.support.grid import eventually, running_grid
from tests.support.versions import history, listing


async def assert_kept(client):
    assert [data for _, data in await history(client, bucket="kept")] == HISTORY
    _, locked, null = await listing(client, "kept")
    assert (locked.retention, locked.legal_hold, null.null) == (RETENTION, True, True)
    assert (await client.stat("k", bucket="kept", version=locked.version)).encrypted
    config = await client.bucket_config("kept")
    assert (config.lock, config.encrypt, config.lifecycle) == (True, True, (RULE,))


@pytest.mark.parametrize("fixture", ["v1", "v2"])
@pytest.mark.parametrize("catalog", ["as it is", "from its backup", "from its nodes"])
async def test_a_store_of_each_format_reads_and_repairs(tmp_path, monkeypatch, fixture, catalog):
    monkeypatch.setattr(backups, "STORE_CACHE_S", 0)
    with tarfile.open(Path(__file__).with_name(f"{fixture}.tar.gz")) as archive:
        extract(archive, tmp_path)
    if catalog != "as it is":
        (tmp_path / "catalog.sqlite").unlink()
    async with running_grid(tmp_path, 1, **SETTINGS) as grid:
        client = grid.client
        if fixture != "v1":
            await grid.add("green-1", "green")
            grid.clusters += ("green",)
        if catalog == "from its nodes":
            await client.rebuild_catalog()
        else:
            if catalog == "from its backup":
                await client.restore_catalog(tmp_path / "catalog.backup")
            assert (
                len(await client.traffic())
                == len(await client.tokens())
                == len(await client.access_keys())
                == 1
            )

        async def healthy():
            return (await client.status()).health == "healthy"

        await eventually(healthy)
        assert [found.key async for found in client.list()] == sorted(OBJECTS)
        assert (await client.stat("small")).metadata == METADATA
        assert (await anext(client.list(bucket="other"))).etag == hashlib.md5(b"s3").hexdigest()
        assert (await client.status()).format == int(fixture[1:])
        if fixture != "v1":
            assert await client.get("put during an outage", bucket="other") == OUTAGE
            listed = [found.key async for found in client.list(bucket="packed")]
            packed = {key: await client.get(key, bucket="packed") for key in listed}
            assert packed == PACKED | {"copy": OUTAGE}
            await assert_kept(client)
        found = await client.scrub()
        assert (found.corrupt, found.missing) == (0, 0)
        await grid.cluster_check(OBJECTS)
        await grid.wipe("blue")
        await client.repair()
        await grid.cluster_check(OBJECTS)
