import hashlib
import os
import shutil
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import click
from rich.text import Text

from decastore import Client, DecastoreError
from decastore_cli import output
from decastore_cli.progress import progress_bar
from decastore_cli.repairing import stripes_bar
from decastore_cli.shapes import given_options, shape_options
from decastore_cli.views.drawing import draw
from decastore_cli.views.matrix import show_coloring
from decastore_cli.views.repair import show_repair
from decastore_cli.views.status import show_health
from decastore_coding.codes import ProductCode
from decastore_coding.coloring import Coloring
from decastore_deploy.local.store import LocalStore
from decastore_protocol.config.units import format_size
from decastore_protocol.runtime.process import run

SAMPLE_BYTES = 50_000_000
KEY = "demo"


@click.command()
@click.argument("file", required=False)
@shape_options
@output.json_option
def command(file: str | None, **shape: Any) -> None:
    """Put FILE in a throw-away store, lose a cluster, read it, repair, and lose another.

    Without FILE, it uses 50 MB of random bytes.
    """
    if file and os.path.isdir(file):
        raise click.UsageError(f"{file} is a folder. Give one file.")
    with tempfile.TemporaryDirectory(prefix="decastore-demo-") as scratch:
        source = Path(file or "")
        if not source.is_file():
            source = Path(scratch, "sample")
            _make_sample(source, file)
        store = LocalStore.prepare(Path(scratch, "store"), given_options(shape))
        output.result(run(_tell(store, source, Path(scratch, "copy"))), lambda: None)


def _make_sample(path: Path, pipe: str | None) -> None:
    if pipe is None:
        path.write_bytes(os.urandom(SAMPLE_BYTES))
        return
    with click.open_file(pipe, "rb") as given, path.open("wb") as kept:
        shutil.copyfileobj(given, kept)


async def _tell(store: LocalStore, source: Path, copy: Path) -> dict[str, object]:
    story = _Story(store, _sha256(source), copy)
    shape = store.description.shape
    story.step(
        f"Start a coordinator and {sum(shape.nodes)} nodes in {len(shape.clusters)} clusters"
    )
    store.on_search = draw
    try:
        await store.up()
        async with store.client() as client:
            return await story.tell(client, source)
    finally:
        await store.down()


@dataclass
class _Story:
    store: LocalStore
    sha256: str
    copy: Path
    steps: int = 0
    reads: list[dict[str, object]] = field(default_factory=list)

    async def tell(self, client: Client, source: Path) -> dict[str, object]:
        status = await client.status()
        first, second = status.clusters[:2]
        profile = status.profiles[0]
        show_coloring(Coloring(ProductCode.parse(profile.code), profile.matrix), status.clusters)
        show_health(status)

        self.step("Put the file")
        with progress_bar("put") as advance:
            stored = await client.put_file(KEY, source, progress=advance)
        draw(
            f"{format_size(stored.size)} take {format_size(stored.stored_bytes)} on the nodes, "
            f"as {(await client.stat(KEY)).profile}. SHA-256 {self.sha256[:16]}"
        )
        await self.read_without(client, first)

        self.step(f"Give cluster {first} blank disks, and repair it")
        await self.store.wipe(self.store.select([first]))
        with stripes_bar("repair") as count:
            report = await client.repair(progress=count)
        show_repair(report)
        show_health(await client.status())

        await self.read_without(client, second)
        draw("", "For a store to keep, run: decastore up --dir store")
        return {"put": stored, "sha256": self.sha256, "reads": self.reads, "repair": report}

    async def read_without(self, client: Client, cluster: str) -> None:
        self.step(f"Kill cluster {cluster}, and get the file")
        await self.store.kill(self.store.select([cluster]))
        began_at = time.monotonic()
        with progress_bar("get") as advance:
            await client.get_file(KEY, self.copy, progress=advance)
        seconds, sha256 = time.monotonic() - began_at, _sha256(self.copy)
        self.copy.unlink()
        if sha256 != self.sha256:
            raise DecastoreError("The bytes that came back differ. Was the file being written to?")
        self.reads.append({"without": cluster, "sha256": sha256, "seconds": round(seconds, 3)})
        draw(f"Identical bytes in {seconds:.2f} s. SHA-256 {sha256[:16]}")

    def step(self, title: str) -> None:
        self.steps += 1
        draw("", Text(f"{self.steps}. {title}", "bold"))


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
