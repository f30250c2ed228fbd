"""python -m benchmarks.sites: four sites with long, narrow links between them. It needs root.

The coordinator is in the north and the client in the south, so every call crosses a link. Times
are taken around the library's calls, and leave out the start of Python.
"""

import filecmp
import os
import platform
import re
import socket
import tempfile
import time
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Generic, TypeVar

import click

from benchmarks.long_links import long_links
from benchmarks.measuring import Row, Series, ratio
from decastore import Client
from decastore_cli.parameters import Parsed
from decastore_protocol.config.units import parse_size
from decastore_protocol.runtime.process import run
from tests.support.sites import Sites, address_of, obstacle, running_sites

T = TypeVar("T")

CLIENT_SITE = "south"
REPAIRED_SITE = "west"
SMALL_BYTES = 4096
SMALL_ROUNDS = 15
MIN_LINK_SHARE = 0.8
MIN_REPAIR_SPEEDUP = 1.4


@dataclass(frozen=True)
class Timed(Generic[T]):
    result: T
    seconds: float
    sent_bytes: int
    received_bytes: int
    busy_share: float
    """Of all processors. Near 1, the time says more about this machine than about the links."""


def processor_ticks() -> tuple[int, int]:
    """The time that all processors have been idle, and their time in all."""
    ticks = [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[3] + ticks[4], sum(ticks)


def busy(runs: list[Timed]) -> str:
    return f"processors up to {max(each.busy_share for each in runs):.0%} busy"


def timed_at(sites: Sites, site: str, act: Callable[[Client], Awaitable[T]]) -> Timed[T]:
    """Runs `act` with a new client of that site, and reads the counters of the site's link."""

    async def timed() -> tuple[T, float]:
        settings = sites.folder / "hosts" / site / "etc/decastore/client.yaml"
        async with Client.from_config(settings) as client:
            began_at = time.perf_counter()
            return await act(client), time.perf_counter() - began_at

    os.sync()
    sent, received = sites.network.link_bytes(site)
    idle, total = processor_ticks()
    with sites.network.inside(site):
        result, seconds = run(timed())
    idle_after, total_after = processor_ticks()
    busy_share = 1 - (idle_after - idle) / (total_after - total)
    sent_after, received_after = sites.network.link_bytes(site)
    return Timed(result, seconds, sent_after - sent, received_after - received, busy_share)


def round_trip(sites: Sites) -> Series:
    times_ms = []
    with sites.network.inside(CLIENT_SITE):
        for _ in range(SMALL_ROUNDS):
            began_at = time.perf_counter()
            with socket.create_connection((address_of("north"), 7400)):
                times_ms.append(1000 * (time.perf_counter() - began_at))
    return Series(times_ms, "ms")


def small_rows(sites: Sites, round_trip_ms: float) -> Iterator[Row]:
    data = os.urandom(SMALL_BYTES)

    async def repeated(client: Client, verb: str) -> list[float]:
        times_ms = []
        for number in range(SMALL_ROUNDS):
            key, began_at = f"small/{number}", time.perf_counter()
            if verb == "put":
                await client.put(key, data)
            elif await client.get(key) != data:
                raise click.ClickException(f"{key} came back with other bytes.")
            times_ms.append(1000 * (time.perf_counter() - began_at))
        return times_ms

    for verb in ("put", "get"):
        times_ms = timed_at(sites, CLIENT_SITE, partial(repeated, verb=verb)).result
        for when, values in (("a client's first", times_ms[:1]), ("later", times_ms[1:])):
            series = Series(values, "ms")
            trips = f"{series.median / round_trip_ms:.1f} round trips"
            yield Row(f"{verb} of 4 KiB, {when}", str(series), trips)


def large_rows(
    sites: Sites, folder: Path, size_bytes: int, bits_per_s: int, rounds: int
) -> Iterator[Row]:
    source, copy = folder / "source", folder / "copy"
    source.write_bytes(os.urandom(size_bytes))
    puts, gets = [], []
    for _ in range(rounds):
        puts.append(timed_at(sites, CLIENT_SITE, lambda client: client.put_file("large", source)))
        gets.append(timed_at(sites, CLIENT_SITE, lambda client: client.get_file("large", copy)))
        if not filecmp.cmp(source, copy, shallow=False):
            raise click.ClickException("The large object came back with other bytes.")
    for verb, runs, link_bytes in (
        ("put", puts, [each.sent_bytes for each in puts]),
        ("get", gets, [each.received_bytes for each in gets]),
    ):
        speed = Series([size_bytes / each.seconds / 1e6 for each in runs], "MB/s")
        shares = [
            8 * n / each.seconds / bits_per_s for n, each in zip(link_bytes, runs, strict=True)
        ]
        share = Series([100 * each for each in shares], "%")
        yield Row(
            f"{verb} of {size_bytes / 2**20:g} MiB",
            str(speed),
            f"{share} of the link, which carried {max(link_bytes) / size_bytes:.2f}x the object; "
            + busy(runs),
            f"at least {MIN_LINK_SHARE:.0%}",
            share.median >= 100 * MIN_LINK_SHARE,
        )


def repair_rows(sites: Sites, rounds: int) -> Iterator[Row]:
    runs: dict[str, list[Timed]] = {"reads": [], "crossing": []}
    for _ in range(rounds):
        for minimize, done in runs.items():
            sites.wait_for_nodes({REPAIRED_SITE: sites.replace_disks(REPAIRED_SITE, 1)})
            repair = partial(Client.repair, minimize=minimize)
            done.append(timed_at(sites, REPAIRED_SITE, repair))
    speeds = {}
    for minimize, done in runs.items():
        last = done[-1]
        speeds[minimize] = Series([e.result.bytes_written / e.seconds / 1e6 for e in done], "MB/s")
        yield Row(
            f"repair of a node, `--minimize {minimize}`",
            str(Series([each.seconds for each in done], "s")),
            f"`bytes_crossing` {last.result.bytes_crossing / 1e6:.1f} MB; "
            f"the site received {last.received_bytes / 1e6:.1f} MB; {busy(done)}",
        )
    yield ratio(
        "rebuilt with `crossing`",
        speeds["crossing"],
        "`reads`",
        speeds["reads"],
        MIN_REPAIR_SPEEDUP,
    )


def misjudged_row(coordinator_log: str) -> Row:
    """The node whose disk is replaced is left out."""
    verdicts = re.findall(r"Node (\S+) of cluster \S+ is (down|slow|failing)", coordinator_log)
    wrong = sorted({f"{name} {state}" for name, state in verdicts if name != f"{REPAIRED_SITE}-1"})
    return Row(
        "healthy nodes taken for down or slow", ", ".join(wrong) or "none", "", "none", not wrong
    )


@click.command(context_settings={"show_default": True})
@click.option("--round-trip", "round_trip_ms", default=40.0, help="Between sites, in ms.")
@click.option("--link", "megabits", default=100, help="Each site's link, in Mbit/s each way.")
@click.option(
    "--size", type=Parsed("size", parse_size), default="200MiB", help="Of the large object."
)
@click.option("--rounds", default=2, type=click.IntRange(min=1))
def main(round_trip_ms: float, megabits: int, size: int, rounds: int) -> None:
    """Measure puts, gets and repairs across four network namespaces, with TLS."""
    if reason := obstacle():
        raise click.ClickException(f"Cannot make sites: {reason}.")
    bits_per_s = megabits * 10**6
    links = partial(long_links, round_trip_s=round_trip_ms / 1000, bits_per_s=bits_per_s)
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    print(f"{megabits} Mbit/s each way at each site\n")
    print("| measure | decastore | against | target | met |\n|---|---|---|---|---|")
    with (
        tempfile.TemporaryDirectory(prefix="decastore-bench-") as folder,
        running_sites(Path(folder), shape_links=links) as sites,
    ):
        measured = round_trip(sites)
        print(Row("round trip, by TCP's handshake", str(measured)), flush=True)
        # The small objects come last, so that the repairs rebuild the large one alone.
        for rows in (
            large_rows(sites, Path(folder), size, bits_per_s, rounds),
            repair_rows(sites, rounds),
            small_rows(sites, measured.median),
        ):
            for row in rows:
                print(row, flush=True)
        print(misjudged_row(sites.coordinator_log()))


if __name__ == "__main__":
    main()
