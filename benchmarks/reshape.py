"""A reshape beside a get and a put of the same data, for one large object and for many small."""

import shutil
from collections.abc import Iterator
from itertools import cycle
from pathlib import Path

from benchmarks.measuring import Row, alternate, ratio, seconds
from benchmarks.stores import Decastore
from benchmarks.trees import fill_at_random

CODES = ("10,8x12,10", "12,10x12,10")
SMALL_FILES = 200
SMALL_BYTES = 256 * 1024


def rows(store: Decastore, folder: Path, size_bytes: int, rounds: int) -> Iterator[Row]:
    codes = cycle(CODES)
    for label, sizes in (
        (f"one object of {size_bytes / 2**30:g} GiB", [size_bytes]),
        (f"{SMALL_FILES} objects of 256 KiB", [SMALL_BYTES] * SMALL_FILES),
    ):
        fill_at_random(source := folder / "source", sizes)
        store.ask("put", "-r", source, "data")

        def get_and_put(copy: Path = folder / "copy") -> float:
            taken_s = seconds(store.command("get", "-r", "data", copy))
            taken_s += seconds(store.command("put", "-r", copy, "data"))
            shutil.rmtree(copy)
            store.ask("gc", "--grace=0")
            return taken_s

        def reshape() -> float:
            return seconds(store.command("reshape", "--code", next(codes)))

        found = alternate(rounds, {"reshape": reshape, "both": get_and_put}, "s")
        yield ratio(
            f"reshape of {label}", found["reshape"], "a get and a put", found["both"], most=1
        )
        store.ask("rm", "-r", "data")
        shutil.rmtree(source)
