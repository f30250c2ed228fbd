"""Reads per rebuilt chunk on 36 real processes, and on 144 nodes in this one."""

import os
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measuring import Row
from benchmarks.stores import decastore
from decastore_protocol.runtime.process import run
from tests.support.grid import running_grid

SIZE_BYTES = 50_000_000


def rows(folder: Path) -> Iterator[Row]:
    (source := folder / "source").write_bytes(os.urandom(SIZE_BYTES))
    with decastore(folder / "36", "--nodes=9") as store:
        store.ask("put", source)
        tolerated, reads = store.ask("status")["profiles"][0]["tolerates"]["nodes"], []
        for target in ("--node=red-1", "--cluster=blue"):
            store.chaos("wipe", target)
            reads.append(store.ask("repair")["reads_per_chunk"])
    yield _row("36 nodes", tolerated, reads)
    yield run(_in_one_process(folder / "144", source))


async def _in_one_process(root: Path, source: Path) -> Row:
    async with running_grid(root, 36, spread=True, chunk_size=None) as grid:
        await grid.client.put_file("source", source)
        tolerated, reads = (await grid.client.status()).profiles[0].tolerates.nodes, []
        for target in ("red-1", "blue"):
            await grid.wipe(target)
            reads.append((await grid.client.repair()).reads_per_chunk)
    return _row("144 nodes, spread", tolerated, reads)


def _row(shape: str, tolerated: int, reads: list[float]) -> Row:
    ours = f"{reads[0]:.2f} for a node, {reads[1]:.2f} for a cluster"
    return Row(
        f"reads per rebuilt chunk, {shape}", ours, f"the code survives any {tolerated} nodes"
    )
