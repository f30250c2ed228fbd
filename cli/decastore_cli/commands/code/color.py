from typing import Literal

import click

from decastore_cli import output
from decastore_cli.parameters import CODE
from decastore_cli.views.matrix import show_coloring
from decastore_coding.codes import ProductCode
from decastore_coding.design import design_coloring
from decastore_protocol.limits import default_clusters


@click.command()
@click.option("--code", type=CODE, required=True, help="Such as 12,10x12,10.")
@click.option("--colors", type=int, default=4, show_default=True)
@click.option("--method", type=click.Choice(["best", "deca"]), default="best", show_default=True)
@click.option("--seed", type=int, default=0, show_default=True)
@output.json_option
def command(code: ProductCode, colors: int, method: Literal["best", "deca"], seed: int) -> None:
    """Find a balanced coloring that survives the loss of any one color."""
    coloring = design_coloring(code, colors, method=method, seed=seed)
    document = {"matrix": coloring.matrix, "eta": coloring.eta, "rho_max": coloring.rho_max}
    output.result(document, lambda: show_coloring(coloring, default_clusters(colors)))
