"""What a repair with sums costs in disk reads and processor time, beside an ordinary one."""

import resource
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measuring import Row, Series, ratio
from benchmarks.stores import Decastore
from benchmarks.trees import fill_at_random

LOSSES = (("a node", "--node=red-1"), ("a cluster", "--cluster=red"))
MEASURES = (
    ("bytes_crossing", "bytes between clusters", "MB", 1e6),
    ("bytes_read", "bytes read from disks", "MB", 1e6),
    ("processor_s", "processor time of nodes and client", "s", 1),
    ("seconds", "time on loopback", "s", 1),
)


def rows(store: Decastore, folder: Path, size_bytes: int, rounds: int) -> Iterator[Row]:
    fill_at_random(source := folder / "source", [size_bytes])
    store.ask("put", "-r", source, "data")
    with store.config.open("a") as settings:
        settings.write("cluster: red\n")
    for loss, flag in LOSSES:
        reports: dict[str, list[dict[str, float]]] = {"crossing": [], "reads": []}
        for _ in range(rounds):
            for minimize, found in reports.items():
                store.chaos("wipe", flag)
                before_s = _processor_s(store, urls := store.node_urls())
                report = store.ask("repair", f"--minimize={minimize}")
                if report["fallback_stripes"] or not report["chunks_rebuilt"]:
                    raise SystemExit(f"That is not the repair that was meant: {report}")
                found.append(report | {"processor_s": _processor_s(store, urls) - before_s})
        for field, title, unit, scale in MEASURES:
            ours, plain = (Series([r[field] / scale for r in reports[m]], unit) for m in reports)
            yield ratio(f"repair of {loss} with sums: {title}", ours, "rows and columns", plain)
    peak_mb = (
        max(store.metric(url, "process_resident_memory_bytes") for url in store.node_urls()) / 1e6
    )
    yield Row(
        "memory of the largest node, idle after those",
        f"{peak_mb:.0f} MB",
        "",
        "at most 70 MB",
        peak_mb <= 70,
    )


def _processor_s(store: Decastore, urls: list[str]) -> float:
    nodes_s = sum(store.metric(url, "process_cpu_seconds_total") for url in urls)
    commands = resource.getrusage(resource.RUSAGE_CHILDREN)
    return nodes_s + commands.ru_utime + commands.ru_stime
