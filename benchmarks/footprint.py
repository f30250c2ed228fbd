"""Memory, the time that a command takes to start, and what a short range fetches."""

import os
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.measuring import Command, Row, alternate, seconds
from benchmarks.stores import DECASTORE, Decastore
from decastore_protocol.limits import MAX_CHUNK_BYTES

# A child's peak begins at its parent's size, so a small parent goes between.
_PEAK = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=-3); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def rows(store: Decastore, folder: Path, size_bytes: int, rounds: int) -> Iterator[Row]:
    """The store must be new."""
    nodes = store.node_urls()
    idle_mb = max(store.metric(url, "process_resident_memory_bytes") for url in nodes) / 1e6
    yield Row("memory of an idle node", f"{idle_mb:.0f} MB", "", "under 60 MB", idle_mb < 60)

    commands = {"--help": [DECASTORE, "--help"], "ls": store.command("ls")}
    times = alternate(
        3 * rounds, {name: partial(seconds, each) for name, each in commands.items()}, "s"
    )
    for name, most_s in (("--help", 0.15), ("ls", 0.5)):
        yield Row(
            f"`decastore {name}`",
            str(times[name]),
            "",
            f"under {most_s} s",
            times[name].median < most_s,
        )

    peaks: dict[str, list[float]] = {"put": [], "get": []}
    for times_larger in (10, 1):
        with (sparse := folder / "sparse").open("wb") as file:
            file.truncate(times_larger * size_bytes)
        peaks["put"].append(_peak_mb(store.command("put", sparse, "sparse")))
        peaks["get"].append(_peak_mb(store.command("get", "sparse", os.devnull)))
        store.ask("gc", "--grace", "0")
    for verb, (larger, usual) in peaks.items():
        met = max(larger, usual) < 300 and larger < 1.1 * usual
        against = f"ten times the size: {larger:.0f} MB"
        yield Row(
            f"peak memory of a {verb}",
            f"{usual:.0f} MB",
            against,
            "under 300 MB, and within 10%",
            met,
        )

    def served() -> float:
        return sum(store.metric(url, "decastore_node_served_chunks_total") for url in nodes)

    before, first = served(), size_bytes // 2 // MAX_CHUNK_BYTES * MAX_CHUNK_BYTES - 2048
    store.ask("get", "sparse", os.devnull, f"--range={first}-{first + 4095}")
    chunks = served() - before
    yield Row(
        "4 KiB across a chunk's edge", f"{chunks:.0f} chunks fetched", "", "at most 2", chunks <= 2
    )


def _peak_mb(command: Command) -> float:
    peak = int(subprocess.check_output([sys.executable, "-S", "-c", _PEAK, *command]))
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6
