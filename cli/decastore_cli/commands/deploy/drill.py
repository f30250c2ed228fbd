from typing import Any

import click

from decastore_cli import output
from decastore_cli.shapes import given_options, shape_options
from decastore_deploy.compose.drill import drill
from decastore_deploy.shape import Shape
from decastore_protocol.runtime.process import run


@click.command()
@shape_options
@output.json_option
def command(**shape: Any) -> None:
    """Kill, replace, cut off, pause and restart containers under load, then clean up."""
    steps = run(drill(Shape(**given_options(shape)), output.say))
    output.result({"steps": steps}, "The drill passed.")
