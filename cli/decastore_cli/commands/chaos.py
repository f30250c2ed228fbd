from pathlib import Path

import click

from decastore_cli import output
from decastore_cli.parameters import NAME
from decastore_cli.shapes import dir_option
from decastore_deploy.local.store import LocalStore
from decastore_protocol.phrases import listed
from decastore_protocol.runtime.process import run

_ACTIONS = {
    "kill": (LocalStore.kill, "Killed"),
    "start": (LocalStore.start, "Started"),
    "wipe": (LocalStore.wipe, "Started blank replacements for"),
    "pause": (LocalStore.pause, "Paused"),
    "resume": (LocalStore.resume, "Resumed"),
}


@click.command()
@click.argument("action", type=click.Choice(list(_ACTIONS)))
@dir_option
@click.option("--cluster", "clusters", type=NAME, multiple=True, help="All of it; repeatable.")
@click.option("--node", "names", type=NAME, multiple=True, help="A node or other process.")
@output.json_option
def command(action: str, root: Path, clusters: tuple[str, ...], names: tuple[str, ...]) -> None:
    """Break or restart parts of a local store. Returns when that is done.

    \b
    kill    SIGKILL
    start   start again, with the data
    wipe    destroy the data, and start a blank node under the same name
    pause   SIGSTOP, as if it hung
    resume  SIGCONT
    """
    if not clusters and not names:
        raise click.UsageError(f"Say what to {action}: --cluster red, or --node red-1.")
    store = LocalStore(root)
    chosen = store.select(clusters, names)
    act, verb = _ACTIONS[action]
    run(act(store, chosen))
    touched = [program.name for program in chosen]
    output.result({"action": action, "processes": touched}, f"{verb} {listed(touched)}.")
