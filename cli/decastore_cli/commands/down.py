from pathlib import Path

import click

from decastore_cli import output
from decastore_cli.shapes import dir_option
from decastore_deploy.local.store import LocalStore
from decastore_protocol.runtime.process import run


@click.command()
@dir_option
@output.json_option
def command(root: Path) -> None:
    """Stop a local store. Its data stays, and up resumes it."""
    stopped = run(LocalStore(root).down())
    news = "The store is down, and its data is kept." if stopped else "The store was not running."
    output.result({"stopped": stopped}, news)
