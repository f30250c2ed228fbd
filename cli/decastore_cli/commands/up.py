import asyncio
import shlex
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from decastore import Status
from decastore_cli import output
from decastore_cli.shapes import dir_option, given_options, shape_options
from decastore_coding.margins.goals import SURVIVE_PHRASES
from decastore_deploy.local.programs import S3_ENVIRONMENT
from decastore_deploy.local.store import LocalStore, UpgradeNeeded
from decastore_protocol.phrases import counted
from decastore_protocol.runtime.process import run

WATCH_EVERY_S = 0.5


@click.command()
@dir_option
@shape_options
@click.option("--worker/--no-worker", default=None, help="Also run a repair worker.  [default: no]")
@click.option("--encrypt", is_flag=True, help="Encrypt every new object from now on, for good.")
@click.option("-d", "--detach", is_flag=True, help="Return once it is up, and leave it running.")
@output.json_option
def command(root: Path, worker: bool | None, encrypt: bool, detach: bool, **shape: Any) -> None:
    """Start a local store of real processes, or resume the one in the folder.

    On an existing store, --nodes and --clusters add nodes. reshape changes everything else.
    """
    run(_up(LocalStore.prepare(root, given_options(shape)), worker, encrypt, detach))


async def _up(store: LocalStore, worker: bool | None, encrypt: bool, detach: bool) -> None:
    store.on_search = output.warn
    try:
        warnings = await store.up(worker=worker, encrypt=encrypt)
    except UpgradeNeeded as error:
        if detach:
            raise
        warnings = [str(error)]  # The upgrade needs the store to stay up.
    for warning in warnings:
        output.warn(warning)
    try:
        await _announce(store, "Stop it with " + ("decastore down." if detach else "Ctrl-C."))
        if not detach:
            await _until_stopped(store)
    finally:
        if not detach:
            await store.down()


async def _announce(store: LocalStore, how_to_stop: str) -> None:
    async with store.client() as client:
        link, status = await client.dashboard_link(), await client.status()
    document = {
        "dir": str(store.root),
        "config": str(store.config),
        "dashboard": link,
        "health": status.health,
        "nodes": status.nodes,
        "shape": status.shape,
        "notes": status.notes,
        "processes": store.running(),
    }
    lines = [
        f"The store is up and {status.health}: {_describe(store, status)}. {how_to_stop}",
        *status.notes,
        f"  export DECASTORE_CONFIG={shlex.quote(str(store.config))}",
        f"  For S3 clients: set -a; . {shlex.quote(str(store.root / S3_ENVIRONMENT))}; set +a",
        f"  Dashboard: {link}",
    ]
    output.result(document, "\n".join(lines))


def _describe(store: LocalStore, status: Status) -> str:
    local = store.description.shape
    shape = status.shape or local
    nodes = sum(store.description.counts.get(name, 0) for name in shape.clusters)
    words = f"{counted(nodes, 'node')} in {len(shape.clusters)} clusters, code {shape.code}"
    if shape.spread:
        words += ", spread"
    if shape.survive != "cluster":
        words += f", to survive {SURVIVE_PHRASES[shape.survive]}"
    return words


async def _until_stopped(store: LocalStore) -> None:
    """Waits until a signal, or `decastore down` in another process, stops the store."""
    with suppress(asyncio.CancelledError):
        while store.running():
            await asyncio.sleep(WATCH_EVERY_S)
