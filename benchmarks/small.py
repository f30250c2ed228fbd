"""Small objects from 16 clients at once, which are tasks of one process."""

import asyncio
import os
import statistics
import time
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, field

import aiohttp

from benchmarks.measuring import Row, Series, ratio
from benchmarks.stores import Decastore
from decastore import Client
from decastore_protocol.runtime.process import run
from decastore_protocol.runtime.tasks import for_each

CLIENTS = 16
SIZES = {"4 KiB": (4 << 10, 320), "1 MiB": (1 << 20, 128)}
"""Bytes, and objects in a round."""

Act = Callable[[str], Awaitable[object]]


@dataclass
class _Timings:
    rates: list[float] = field(default_factory=list)
    latencies_ms: list[float] = field(default_factory=list)

    async def measure(self, act: Act, keys: list[str]) -> None:
        async def timed(key: str) -> None:
            began_at = time.perf_counter()
            await act(key)
            self.latencies_ms.append(1000 * (time.perf_counter() - began_at))

        await asyncio.to_thread(os.sync)
        began_at = time.perf_counter()
        await for_each(keys, timed, CLIENTS)
        self.rates.append(len(keys) / (time.perf_counter() - began_at))

    def series(self) -> Series:
        percentiles = statistics.quantiles(self.latencies_ms, n=100)
        return Series(
            self.rates, f"a second, p50 {percentiles[49]:.0f} ms, p99 {percentiles[98]:.0f} ms"
        )


def rows(store: Decastore, swift_url: str | None, rounds: int) -> Iterator[Row]:
    for label, (size_bytes, count) in SIZES.items():
        found = run(_measure(store, swift_url, os.urandom(size_bytes), count, rounds))
        for verb in ("put", "get"):
            measure, ours = f"{label} {verb}s", found["ours", verb].series()
            if swift_url:
                yield ratio(measure, ours, "Swift", found["swift", verb].series(), 1)
            else:
                yield Row(measure, str(ours))


async def _measure(
    store: Decastore, swift_url: str | None, data: bytes, count: int, rounds: int
) -> dict[tuple[str, str], _Timings]:
    def require_same(received: bytes) -> None:
        if received != data:
            raise RuntimeError("A get gave other bytes.")

    async with (
        Client.from_config(store.config) as client,
        aiohttp.ClientSession(raise_for_status=True) as http,
    ):

        async def our_get(key: str) -> None:
            require_same(await client.get(key))

        async def swift_put(key: str) -> None:
            (await http.put(f"{swift_url}/{key}", data=data)).release()

        async def swift_get(key: str) -> None:
            require_same(await (await http.get(f"{swift_url}/{key}")).read())

        acts: dict[tuple[str, str], Act] = {
            ("ours", "put"): lambda key: client.put(key, data),
            ("swift", "put"): swift_put,
            ("ours", "get"): our_get,
            ("swift", "get"): swift_get,
        }
        acts = {name: act for name, act in acts.items() if swift_url or "ours" in name}
        found = {name: _Timings() for name in acts}
        for number in range(rounds + 1):
            keys = [f"{len(data)}-{number}-{n}" for n in range(count if number else CLIENTS)]
            for name, act in acts.items():
                await (found[name] if number else _Timings()).measure(
                    act, keys
                )  # Round 0 warms up.
    return found
