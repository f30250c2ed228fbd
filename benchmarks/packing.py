"""What packing saves at each size of object, and what a read of one packed object fetches.

The same bytes as one object are the limit of what packing can reach, at any size.
"""

import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from benchmarks.measuring import Row, seconds
from benchmarks.stores import Decastore
from benchmarks.trees import check_and_remove, files_in, fill_at_random
from decastore_protocol.limits import KIB, PACK_BELOW_BYTES

SIZES_KIB = (16, 64, 256, 1000, 2048, 4096)
OBJECTS = 64


@dataclass(frozen=True)
class _Cost:
    space: float
    """The growth of the disk blocks in use, over the bytes that were put."""
    time_s: float

    def __str__(self) -> str:
        return f"{self.space:.2f}x, {self.time_s:.2f} s"


def rows(store: Decastore, folder: Path) -> Iterator[Row]:
    """The store must be new. Nothing is deleted, so no put reuses the blocks of another."""
    _put(store, folder, "warm-up", [KIB, KIB, PACK_BELOW_BYTES])
    whole = {kib: _put(store, folder, f"whole-{kib}", [OBJECTS * kib * KIB]) for kib in SIZES_KIB}
    packed = {
        kib: _put(store, folder, f"packed-{kib}", [kib * KIB] * OBJECTS)
        for kib in SIZES_KIB
        if kib * KIB < PACK_BELOW_BYTES
    }
    yield from _reads(store, list(packed))
    store.restart_with("packing: false")
    _put(store, folder, "warm-up", [KIB, KIB, PACK_BELOW_BYTES])
    for kib in SIZES_KIB:
        loose = _put(store, folder, f"loose-{kib}", [kib * KIB] * OBJECTS)
        yield Row(
            f"`put -r` of {OBJECTS} objects of {kib} KiB: disk blocks, time",
            f"packed: {packed[kib]}" if kib in packed else "",
            f"loose: {loose}; as one object: {whole[kib]}",
        )


def _put(store: Decastore, folder: Path, prefix: str, sizes: list[int]) -> _Cost:
    fill_at_random(source := folder / "source", sizes)
    os.sync()
    before_bytes = store.disk_bytes()
    time_s = seconds(store.command("put", "-r", source, prefix))
    space = (store.disk_bytes() - before_bytes) / sum(sizes)
    store.ask("get", "-r", prefix, folder / "copy")
    check_and_remove(folder / "copy", source, files_in(source))
    shutil.rmtree(source)
    return _Cost(space, time_s)


def _reads(store: Decastore, sizes_kib: list[int]) -> Iterator[Row]:
    nodes = store.node_urls()

    def served_bytes() -> float:
        return sum(store.metric(url, "decastore_node_served_bytes_total") for url in nodes)

    for kib in sizes_kib:
        before_bytes = served_bytes()
        store.ask("get", f"packed-{kib}/{OBJECTS // 2}", os.devnull)
        read_bytes = served_bytes() - before_bytes
        yield Row(
            f"served by the nodes for a packed object of {kib} KiB",
            f"{read_bytes / KIB:.0f} KiB",
            f"its size: **{read_bytes / (kib * KIB):.2f}x**",
        )
