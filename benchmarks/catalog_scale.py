"""python -m benchmarks.catalog_scale: whether ten times the objects make a call any slower.

For each engine two real stores run side by side, with one node in each cluster. Their catalogs are
filled directly, with the records of packed small objects, since a million puts would take too long.
The nodes have no shards of those objects, and none of the calls that are timed reads any. Each call
goes to the two stores in turn, so that whatever else the machine does slows both alike.
"""

import asyncio
import os
import random
import sqlite3
import tempfile
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AsyncExitStack, ExitStack, aclosing, closing
from dataclasses import dataclass
from pathlib import Path

import asyncpg
import click
from msgspec.structs import replace

from benchmarks.measuring import Row, Series, ratio
from benchmarks.stores import Decastore, decastore
from decastore import Client
from decastore_coordinator.catalog.schema import MANIFESTS, OBJECTS, SEGMENTS, CurrentVersion
from decastore_coordinator.catalog.sqlite import SqliteEngine
from decastore_coordinator.catalog.tables import Catalog, Transaction
from decastore_coordinator.objects.blobs import save_manifest
from decastore_coordinator.repair.holdings import save_segment
from decastore_coordinator.server import CATALOG_FILE
from decastore_deploy.local.store import LocalStore
from decastore_protocol.formats.records import (
    CHECKSUM_BYTES,
    Extent,
    Manifest,
    Part,
    Segment,
    SegmentName,
)
from decastore_protocol.limits import MAX_PAGE_ITEMS
from decastore_protocol.runtime.process import run
from tests.support.postgres import engine_at, running_postgres

ENGINES = ("SQLite", "PostgreSQL")
PACK_OBJECTS = 1000
OBJECT_BYTES = 4000
MOST_GROWTH = 1.5
WARM_UP_CALLS = 5
MIN_CALLS = 30
COUNT_TIMEOUT_S = 300

Act = Callable[[Client, str], Awaitable[object]]


@dataclass(frozen=True)
class Filled:
    store: Decastore
    objects: int
    catalog_bytes: int


def key_of(number: int) -> str:
    return f"photos/{number // PACK_OBJECTS:05}/image-{number:08}.jpg"


async def packed_objects(catalog: Catalog, objects: int) -> Iterator[tuple[bytes, bytes]]:
    """The entries of that many objects, in packs modelled on the one object of the catalog."""
    [(_, manifest)] = await catalog.page(MANIFESTS, 2)
    [(_, segment)] = await catalog.page(SEGMENTS, 2)
    return (
        entry
        for first in range(0, objects, PACK_OBJECTS)
        for entry in _pack(Transaction(catalog.engine), manifest, segment, first)
    )


def _pack(
    transaction: Transaction, model: Manifest, segment: Segment, first: int
) -> list[tuple[bytes, bytes]]:
    rng, [whole] = random.Random(first), model.parts
    blob, parts = rng.randbytes(16).hex(), (Part(whole.number, OBJECT_BYTES, whole.profile),)
    save_segment(transaction, None, replace(segment, name=SegmentName(blob, whole.number, 0)))
    for index in range(PACK_OBJECTS):
        key, version = key_of(first + index), rng.randbytes(16).hex()
        checksum = rng.randbytes(CHECKSUM_BYTES)
        extents = (Extent(blob, whole, index * OBJECT_BYTES, OBJECT_BYTES, checksum),)
        manifest = replace(model, key=key, version=version, parts=parts, extents=extents)
        save_manifest(transaction, None, manifest)
        current = CurrentVersion(version, OBJECT_BYTES, model.committed_at)
        transaction.put(OBJECTS, f"{model.bucket}/{key}", current)
    return [(key, value) for key, value in transaction.writes.items() if value is not None]


async def fill_sqlite(path: Path, objects: int) -> int:
    engine = SqliteEngine(path)
    entries = await packed_objects(Catalog(engine), objects)
    await engine.close()
    with closing(sqlite3.connect(path)) as database:
        database.executescript("PRAGMA journal_mode = OFF; PRAGMA cache_size = -1000000")
        with database:
            database.executemany("INSERT INTO entries VALUES (?, ?, 1)", entries)
    return path.stat().st_size


async def fill_postgres(url: str, objects: int) -> int:
    engine = engine_at(url)
    entries = await packed_objects(Catalog(engine), objects)
    await engine.close()
    connection = await asyncpg.connect(url)
    records = ((key, value, 1) for key, value in entries)
    await connection.copy_records_to_table("entries", schema_name="decastore", records=records)
    # Autovacuum would have kept up with real puts. Here it would run during the timing.
    await connection.execute("VACUUM ANALYZE decastore.entries")
    size_bytes = await connection.fetchval("SELECT pg_total_relation_size('decastore.entries')")
    await connection.close()
    return size_bytes


def filled_store(stack: ExitStack, engine: str, objects: int) -> Filled:
    root = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="decastore-bench-")), "s")
    if engine == "PostgreSQL":
        server = stack.enter_context(running_postgres())
        url = server.empty_database()
        LocalStore.prepare(root, {"nodes": (1,)})
        (root / "coordinator.yaml").write_text(f"postgres: {url}\n")
    store = stack.enter_context(decastore(root, "--nodes", "1"))
    run(put_model(store))
    store.ask("down", "--dir", root)
    if engine == "PostgreSQL":
        catalog_bytes = run(fill_postgres(url, objects))
        server.sql("CHECKPOINT")
    else:
        catalog_bytes = run(fill_sqlite(root / "coordinator" / CATALOG_FILE, objects))
    store.ask("up", "--detach", "--dir", root)
    return Filled(store, objects, catalog_bytes)


async def put_model(store: Decastore) -> None:
    async with Client.from_config(store.config) as client:
        await client.put("model", bytes(PACK_OBJECTS * OBJECT_BYTES))


async def wait_for_count(client: Client, objects: int) -> None:
    """A coordinator counts its objects in the background, which would disturb the first timings."""
    async with asyncio.timeout(COUNT_TIMEOUT_S):
        while (counted := (await client.status()).objects) is None:
            await asyncio.sleep(0.5)
    if counted != objects + 1:
        raise click.ClickException(f"The store has {counted} objects, not {objects + 1}.")


async def page_of_ls(client: Client, key: str) -> None:
    async with aclosing(client.list(after=key)) as listing:
        await anext(listing)


ACTS: dict[str, Act] = {
    "idle gc": lambda client, _: client.gc(audit=False),
    "put": lambda client, key: client.put(f"{key}.{time.time_ns()}", bytes(OBJECT_BYTES)),
    "stat": lambda client, key: client.stat(key),
    "a page of ls": page_of_ls,
    "status": lambda client, _: client.status(),
}


async def time_in_turns(act: Act, clients: dict[Filled, Client], seconds: float) -> list[Series]:
    """Each call is about a random key, from anywhere that a full page of keys follows."""
    times_ms: dict[Filled, list[float]] = {each: [] for each in clients}
    deadline, turns = time.perf_counter() + seconds, 0
    while turns < WARM_UP_CALLS + MIN_CALLS or time.perf_counter() < deadline:
        for each in random.sample(list(clients), len(clients)):
            key = key_of(random.randrange(each.objects - MAX_PAGE_ITEMS))
            began_at = time.perf_counter()
            await act(clients[each], key)
            times_ms[each].append(1000 * (time.perf_counter() - began_at))
        turns += 1
    return [Series(times[WARM_UP_CALLS:], "ms") for times in times_ms.values()]


async def compare(engine: str, many: Filled, few: Filled, seconds: float) -> list[Row]:
    def row(measure: str, series: list[Series], most: float = 0) -> Row:
        return ratio(f"{engine}: {measure}", series[0], f"{few.objects:,}", series[1], most=most)

    async with AsyncExitStack() as stack:
        clients = {
            each: await stack.enter_async_context(Client.from_config(each.store.config))
            for each in (many, few)
        }
        for each, client in clients.items():
            await wait_for_count(client, each.objects)
        rows = [
            row(name, await time_in_turns(act, clients, seconds), MOST_GROWTH)
            for name, act in ACTS.items()
        ]
    sizes = [Series([each.catalog_bytes / 1e6], "MB") for each in clients]
    return [*rows, row("size", sizes)]


@click.command(context_settings={"show_default": True})
@click.argument("engines", type=click.Choice(ENGINES, case_sensitive=False), nargs=-1)
@click.option("--objects", default=1_000_000, type=click.IntRange(min=20_000))
@click.option("--seconds", default=5.0, help="For each kind of call.")
def main(engines: tuple[str, ...], objects: int, seconds: float) -> None:
    """Compare a catalog with one a tenth its size, under TMPDIR, which should be a real disk."""
    few_objects = objects // 10 // PACK_OBJECTS * PACK_OBJECTS
    print(f"{os.cpu_count()} cores; medians of at least {MIN_CALLS} calls, with their range\n")
    print(f"| measure | {10 * few_objects:,} objects | against | target | met |")
    print("|---|---|---|---|---|")
    for engine in engines or ENGINES:
        with ExitStack() as stack:
            many, few = (filled_store(stack, engine, n * few_objects) for n in (10, 1))
            os.sync()
            print(*run(compare(engine, many, few, seconds)), sep="\n", flush=True)
    print(f"\nLoad average over the last 5 minutes: {os.getloadavg()[1]:.1f}")


if __name__ == "__main__":
    main()
