"""`up --ha`, and a catalog rebuilt, on real processes."""

import asyncio
import os
import random
import shutil
import time
from contextlib import suppress
from itertools import count

import pytest

from decastore import Client, DecastoreError, NotFound, Unreachable
from decastore._settings import load_client_settings
from decastore_deploy.compose.load import Load
from decastore_deploy.local.store import LocalStore
from tests.support.etcd import require_etcd
from tests.support.grid import eventually, payload
from tests.support.linearizability import Operation, linearizable
from tests.support.processes import decastore, running_store


@pytest.fixture(scope="module")
def ha(tmp_path_factory):
    require_etcd()
    with running_store(tmp_path_factory.mktemp("ha") / "store", "--ha", "--nodes", "1") as store:
        yield LocalStore(store.root)


def client_of(store, first=0, only=False):
    settings = load_client_settings(store.config)
    urls = settings.coordinators[first:] + settings.coordinators[:first]
    return Client(urls[:1] if only else urls, settings.credential())


@pytest.mark.parametrize("harm", ["kill", "pause"])
async def test_each_color_can_go_with_its_coordinator_and_its_etcd(ha, harm):
    """How long service pauses is the drill's to check."""
    for index, cluster in enumerate(ha.description.shape.clusters):
        chosen = ha.select([cluster])
        assert {program.role for program in chosen} >= {"coordinator", "node"}
        async with client_of(ha, index) as client:
            load = Load(client)
            await load.put(100_000)
            async with load.running():
                await getattr(ha, harm)(chosen)
            await ha.start(chosen)
            assert not (await client.repair()).unrecoverable
            assert await load.check_everything()


async def test_without_a_quorum_a_coordinator_refuses(ha, monkeypatch):
    monkeypatch.setattr("decastore._coordinators.PATIENCE_S", 0)
    monkeypatch.setattr("decastore._coordinators.FIRST_CONTACT_PATIENCE_S", 0)
    async with client_of(ha, only=True) as client:
        await client.put("k", b"v")
        await ha.kill(others := ha.select(names=["etcd-green", "etcd-blue"]))
        acts = [client.get("k"), client.put("k", b"w"), client.status(), anext(client.list())]
        outcomes = await asyncio.gather(*acts, return_exceptions=True)
        await ha.start(others)
        assert all(isinstance(outcome, Unreachable) for outcome in outcomes), outcomes
    async with client_of(ha) as client:

        async def reads():
            with suppress(Unreachable):
                return await client.get("k") == b"v"

        await eventually(reads)


async def test_one_key_through_different_coordinators_is_linearizable(ha):
    history, numbers, rng = [], count(), random.Random(0)

    async def act(client):
        kind, began = rng.choice(["put", "put", "get", "get", "rm"]), time.monotonic()
        value = b"%d" % next(numbers) if kind == "put" else None
        try:
            if kind == "put":
                await client.put("register", value)
            elif kind == "get":
                value = await client.get("register")
            else:
                await client.delete("register")
                value = True
        except NotFound:
            value = None if kind == "get" else False
        except DecastoreError:
            history.extend([Operation(kind, value, began)] * (kind != "get"))
            return
        history.append(Operation(kind, value, began, time.monotonic()))

    async def keep_acting(index):
        async with client_of(ha, index) as client:
            while not faults.done():
                await act(client)

    async def some_more():
        enough = len(history) + 40

        async def reached():
            return len(history) >= enough

        await eventually(reached, 60)

    async def harm():
        for hurt, cluster in ((ha.kill, "red"), (ha.pause, "green"), (ha.kill, "blue")):
            await some_more()
            await hurt(ha.select([cluster]))
            await some_more()
            await ha.start(ha.select([cluster]))
        await some_more()

    faults = asyncio.ensure_future(harm())
    await asyncio.gather(faults, *map(keep_acting, range(4)))
    assert {(each.kind, bool(each.value)) for each in history} >= {
        ("get", True),
        ("get", False),
        ("rm", True),
    }
    assert linearizable(history)


def test_the_checker_tells_a_stale_read_from_a_concurrent_one():
    puts = [Operation("put", 1, 0, 1), Operation("put", 2, 2, 5)]
    assert linearizable([*puts, Operation("get", 1, 3, 4)])
    assert not linearizable([*puts, Operation("get", 1, 6, 7)])
    assert not linearizable([*puts, Operation("rm", True, 6, 7), Operation("rm", True, 8, 9)])
    assert linearizable([*puts, Operation("put", 3, 0), Operation("get", 3, 6, 7)])


def test_without_etcd_up_says_how_to_get_it(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "etcd-server" in decastore("up", "--ha", "--dir", tmp_path / "s", exits=2).stderr
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize(("version", "warned"), [("3.5.1", True), ("3.5.16", False)])
async def test_up_warns_of_an_etcd_that_can_lose_commits(
    ha, tmp_path, monkeypatch, version, warned
):
    """The store is running already, so this etcd is only asked for its version."""
    (tmp_path / "etcd").write_text(f"#!/bin/sh\necho 'etcd Version: {version}'\n")
    (tmp_path / "etcd").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    warnings = await ha.up()
    assert [f"{version}, which can lose commits" in text for text in warnings] == [True] * warned


def test_the_coordinator_s_folder_is_deleted_and_a_cluster_killed(tmp_path):
    with running_store(tmp_path / "store", "--nodes", "2") as store:
        for key in ("kept", "deleted"):
            store.put(key, payload(1_000_000))
        assert store.json("catalog", "backup", tmp_path / "backup")["objects"] == 2
        store.run("rm", "deleted")
        store.down()
        shutil.rmtree(store.root / "coordinator")
        store.up()
        store.chaos("kill", "red")
        assert "catalog rebuild" in store.run("ls", exits=1).stderr
        assert store.json("catalog", "rebuild")["objects_restored"] == 1
        assert [found["key"] for found in store.json("ls")["objects"]] == ["kept"]
        assert store.get("kept") == payload(1_000_000)
        store.run("catalog", "restore", tmp_path / "backup", "--replace")
        # The restore catches up from the nodes, so what was deleted since stays deleted.
        assert [found["key"] for found in store.json("ls")["objects"]] == ["kept"]


async def test_running_coordinators_outlive_the_whole_etcd_cluster(ha):
    members = ha.select(names=ha.description.shape.etcd_members())
    async with client_of(ha) as client:
        await client.put("outlives", payload(300_000))
    before = ha.running()
    await ha.kill(members)
    shutil.rmtree(ha.root / "etcd")
    await ha.start(members)
    async with client_of(ha) as client:
        await client.rebuild_catalog()

    async def reads():
        with suppress(Unreachable):
            return await client.get("outlives") == payload(300_000)

    for index, name in enumerate(ha.description.shape.coordinators()):
        assert ha.running()[name] == before[name]
        async with client_of(ha, index, only=True) as client:
            await eventually(reads)
