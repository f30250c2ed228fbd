"""Several coordinators on one PostgreSQL, as real processes."""

import asyncio
import random
import subprocess
import time
from itertools import count

import pytest

from decastore import Client, DecastoreError, NotFound
from decastore_deploy.ports import free_ports, is_listening
from tests.support.grid import TOKEN, eventually, payload
from tests.support.linearizability import Operation, linearizable
from tests.support.postgres import PASSWORD
from tests.support.processes import COMMAND, wait_until

CLUSTERS = ("red", "green", "blue", "yellow")
COORDINATORS = 3


class Servers:
    """Real coordinators that share a database, and a node in each cluster."""

    def __init__(self, root, database_url):
        self.root, self._processes = root, {}
        self._ports = free_ports(COORDINATORS)
        self.urls = [f"http://127.0.0.1:{port}" for port in self._ports]
        self._database_url = database_url.replace(f":{PASSWORD}", "")
        for name, text in (("password", PASSWORD), ("token", TOKEN), ("secret", "s" * 32)):
            (root / name).write_text(text)

    def client(self, first=0):
        return Client(self.urls[first:] + self.urls[:first], TOKEN)

    def start(self):
        for number in range(COORDINATORS):
            self.start_coordinator(number)
        wait_until(lambda: all(map(is_listening, self._ports)))
        for cluster in CLUSTERS:
            flags = (f"--name={cluster}-1", f"--cluster={cluster}", "--init")
            self._spawn(cluster, "node", *flags, f"--coordinators={','.join(self.urls)}")

    def start_coordinator(self, number):
        flags = (f"--postgres={self._database_url}", "--postgres-password-file=password")
        flags += (f"--port={self._ports[number]}", "--admin-token-file=token", "--nodes=1")
        self._spawn(f"coordinator-{number}", "coordinator", *flags)

    def kill(self, *names):
        for name in names or self._processes:
            self._processes[name].kill()
            self._processes[name].wait()

    def _spawn(self, name, *arguments):
        command = [*COMMAND, *arguments, f"--data={name}", "--secret-file=secret"]
        with (self.root / "log").open("a") as log:
            self._processes[name] = subprocess.Popen(command, cwd=self.root, stderr=log)


@pytest.fixture(scope="module")
def started(postgres, tmp_path_factory):
    servers = Servers(tmp_path_factory.mktemp("shared"), postgres.empty_database())
    try:
        servers.start()
        yield servers
    finally:
        servers.kill()
    log = (servers.root / "log").read_text()
    assert PASSWORD not in log
    assert "Traceback" not in log, log


@pytest.fixture
async def servers(started):
    async def ready():
        for url in started.urls:
            async with Client(url, TOKEN) as client:
                status = await client.status()
            if status.health != "healthy" or len(status.nodes) < len(CLUSTERS):
                return False
        return True

    await eventually(ready)
    return started


async def grows(collection, by):
    enough = len(collection) + by

    async def reached():
        return len(collection) >= enough

    await eventually(reached)


async def crash_and_start(postgres):
    await asyncio.to_thread(postgres.crash)
    await asyncio.to_thread(postgres.start)


async def test_status_names_the_database_and_every_coordinator(servers, postgres):
    async with servers.client() as client:
        status = await client.status()
    assert [each.state for each in status.coordinators] == ["up"] * COORDINATORS
    assert f"at {postgres.address}, with no synchronous standby" in status.catalog
    assert not status.etcd_members


async def test_a_crash_of_the_database_under_load_fails_no_call_and_loses_no_put(servers, postgres):
    acknowledged, numbers = {}, count()

    async def put_and_get(number):
        async with servers.client(number % COORDINATORS) as client:
            while not faults.done():
                key, data = f"load/{(n := next(numbers))}", payload((700, 100_000)[n % 2], n)
                await client.put(key, data)
                acknowledged[key] = data
                key = random.choice(list(acknowledged))
                assert await client.get(key) == acknowledged[key]

    async def harm():
        for _ in range(2):
            await grows(acknowledged, 15)
            await crash_and_start(postgres)
        await grows(acknowledged, 15)

    faults = asyncio.ensure_future(harm())
    await asyncio.gather(faults, *map(put_and_get, range(6)))
    async with servers.client() as client:
        assert {found.key async for found in client.list("load/")} == set(acknowledged)
        for key, data in acknowledged.items():
            assert await client.get(key) == data
        assert (await client.status()).recovery is None


async def test_one_key_through_different_coordinators_is_linearizable(servers, postgres):
    history, numbers, rng = [], count(), random.Random(0)

    async def outcome(client, kind, value):
        try:
            if kind == "get":
                return await client.get("register")
            await (client.put("register", value) if kind == "put" else client.delete("register"))
        except NotFound:
            return None if kind == "get" else False
        return value or True

    async def keep_acting(number):
        async with servers.client(number % COORDINATORS) as client:
            while not faults.done():
                kind, began = rng.choice(["put", "put", "get", "get", "rm"]), time.monotonic()
                value = b"%d" % next(numbers) if kind == "put" else None
                try:
                    value = await outcome(client, kind, value)
                    history.append(Operation(kind, value, began, time.monotonic()))
                except DecastoreError:
                    if kind != "get":
                        history.append(Operation(kind, value, began))

    async def harm():
        await grows(history, 60)
        await crash_and_start(postgres)
        await grows(history, 60)
        servers.kill("coordinator-0")
        await grows(history, 60)

    faults = asyncio.ensure_future(harm())
    await asyncio.gather(faults, *map(keep_acting, range(4)))
    servers.start_coordinator(0)
    seen = {(each.kind, bool(each.value)) for each in history}
    assert seen >= {("get", True), ("get", False), ("rm", True)}
    assert linearizable(history)
