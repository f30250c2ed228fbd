import os
from pathlib import Path
from typing import Any

import click

from decastore_cli import output
from decastore_cli.shapes import given_options, shape_options
from decastore_deploy.compose.file import DEFAULT_PORT, ComposeFile
from decastore_deploy.shape import Shape


@click.command()
@shape_options
@click.option("--port", default=DEFAULT_PORT, show_default=True, help="The first port on the host.")
@click.option("-o", "--output", "path", type=click.Path(path_type=Path), help="Default: stdout.")
@output.json_option
def command(port: int, path: Path | None, **shape: Any) -> None:
    """Write a Compose file. Run this in the root of the repository, from which it builds."""
    context = os.path.relpath(Path.cwd(), path.parent) if path else "."
    text = ComposeFile(Shape(**given_options(shape)), port, context).text()
    if path:
        path.write_text(text)
        output.result({"file": str(path)}, f"Start it with: docker compose -f {path} up")
    else:
        output.result({"text": text}, text.rstrip("\n"))
