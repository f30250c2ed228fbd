"""Whether ten times the objects make anything slower or larger than they should."""

import os
import re
import time
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path

from benchmarks.measuring import Row, Series, ratio, seconds
from benchmarks.stores import Decastore
from decastore import Client
from decastore_protocol.runtime.process import run
from decastore_protocol.runtime.tasks import for_each

FILLERS = 64
REPEATS = 100
DATA = bytes(1000)


def rows(store: Decastore, objects: int) -> Iterator[Row]:
    few = _at_size(store, 0, objects // 10)
    many = _at_size(store, objects // 10, objects)
    for name, series in many.items():
        yield ratio(
            f"{name}, {objects:,} objects", series, f"{objects // 10:,}", few[name], most=1.5
        )


def _at_size(store: Decastore, present: int, objects: int) -> dict[str, Series]:
    found = run(_fill_and_time(store, present, objects))
    store.chaos("wipe", "--node=red-1")
    report = store.ask("repair")
    found["repair, per stripe"] = Series([1000 * report["seconds"] / report["stripes"]], "ms")
    gc_s = seconds(store.command("gc", "--grace", "0"))
    found["gc, per object"] = Series([1000 * gc_s / objects], "ms")
    for name in ("coordinator", "green-1"):
        status = Path(
            f"/proc/{(store.root / 'run' / f'{name}.pid').read_text()}/status"
        ).read_text()
        peak_kib = int(re.findall(r"VmHWM:\s*(\d+)", status)[0])
        found[f"peak memory of {name}"] = Series([peak_kib * 1024 / 1e6], "MB")
    return found


async def _fill_and_time(store: Decastore, present: int, objects: int) -> dict[str, Series]:
    async with Client.from_config(store.config) as client:
        await for_each(range(present, objects), lambda n: client.put(f"{n:08}", DATA), FILLERS)
        os.sync()
        acts: dict[str, Callable[[str], Awaitable[object]]] = {
            "put": lambda key: client.put(key, DATA),
            "stat": client.stat,
            "a page of ls": lambda key: anext(client.list(after=key)),
            "status": lambda _: client.status(),
        }
        found = {}
        for name, act in acts.items():
            times_ms = []
            for number in range(0, objects // 2, objects // 2 // REPEATS):
                began_at = time.perf_counter()
                await act(f"{number:08}")
                times_ms.append(1000 * (time.perf_counter() - began_at))
            found[name] = Series(times_ms, "ms")
    return found
