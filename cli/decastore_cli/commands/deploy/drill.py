from typing import Any

import click

from decastore_cli import output
from decastore_cli.shapes import given_options, shape_options
from decastore_deploy.compose.drill import PARTS, drill
from decastore_deploy.shape import Shape
from decastore_protocol.runtime.process import run


@click.command()
@shape_options
@click.option("--only", type=click.Choice(PARTS), help="Run one of the two parts.")
@output.json_option
def command(only: str | None, **shape: Any) -> None:
    """Kill, replace, cut off, pause and reshape containers under load, then clean up."""
    steps = run(drill(Shape.requested(given_options(shape)), output.say, [only] if only else PARTS))
    output.result({"steps": steps}, "The drill passed.")
