"""One large object, put and fetched in turns with and without encryption, on one store."""

import filecmp
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.measuring import Row, alternate, ratio, seconds
from benchmarks.stores import Decastore

_FLAGS = {"plain": (), "encrypted": ("--encrypt",)}


def rows(store: Decastore, folder: Path, size_bytes: int, rounds: int) -> Iterator[Row]:
    source, copy = folder / "source", folder / "copy"
    with source.open("wb") as file:
        for start in range(0, size_bytes, 1 << 24):
            file.write(os.urandom(min(1 << 24, size_bytes - start)))

    def put(key: str) -> Callable[[], float]:
        def measure() -> float:
            speed = size_bytes / 1e6 / seconds(store.command("put", *_FLAGS[key], source, key))
            store.ask("gc", "--grace=0")
            return speed

        return measure

    def get(key: str) -> Callable[[], float]:
        def measure() -> float:
            speed = size_bytes / 1e6 / seconds(store.command("get", key, copy))
            filecmp.clear_cache()
            if not filecmp.cmp(source, copy, shallow=False):
                raise RuntimeError(f"The {key} object came back with other bytes.")
            copy.unlink()
            return speed

        return measure

    for name, contender in (("put", put), ("get", get)):
        speeds = alternate(rounds, {key: contender(key) for key in _FLAGS}, "MB/s")
        yield ratio(f"encrypted {name}", speeds["encrypted"], "plain", speeds["plain"], 0.8)
    if [store.ask("stat", key)["encrypted"] for key in _FLAGS] != [False, True]:
        raise RuntimeError("The objects are not encrypted as they were meant to be.")
