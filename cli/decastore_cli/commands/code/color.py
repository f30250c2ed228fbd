from typing import Any

import click

from decastore_cli import output
from decastore_cli.commands.code.options import (
    code_option,
    colors_option,
    matrix_option,
    seed_option,
)
from decastore_cli.views.matrix import show_coloring
from decastore_coding import ensembles, workloads
from decastore_coding.codes import ProductCode
from decastore_coding.coloring import Coloring
from decastore_coding.deca import deca
from decastore_coding.design import design_coloring
from decastore_protocol.limits import default_clusters


@click.command()
@code_option
@colors_option
@click.option("--method", type=click.Choice(["best", "deca"]), default="best", show_default=True)
@seed_option
@matrix_option
@click.option("--aleph", type=int, help="DECA: edges permuted in a round.  [default: 8]")
@click.option(
    "--aleph1", type=int, help="DECA: the same for Max Diversity; 0 for none.  [default: 8]"
)
@click.option("--rounds", type=int, help="DECA: its rounds.  [default: 100]")
@output.json_option
def command(
    code: ProductCode, colors: int, method: str, seed: int, matrix: str | None, **tuning: Any
) -> None:
    """Find a balanced coloring that survives the loss of any one color.

    With --matrix, evaluate that one; with --method deca too, start from it.
    """
    tuning = {name: value for name, value in tuning.items() if value is not None}
    given = None if matrix is None else Coloring.parse(code, matrix)
    if method == "deca":
        colors = given.colors if given else colors
        workloads.check_deca(code, colors, **tuning)
        coloring = deca(code, colors, seed=seed, start=given, **tuning)
    elif tuning:
        raise click.UsageError(f"--{min(tuning)} is a parameter of DECA. Add --method deca.")
    else:
        coloring = given or design_coloring(code, colors, seed=seed)
    inequality, cost = ensembles.eta_min_inequality(coloring), ensembles.transfer_cost(coloring)
    document = {
        "matrix": coloring.matrix,
        "orders": [list(map(str, row)) for row in coloring.orders],
        "eta": coloring.eta,
        "eta_min": coloring.eta_min,
        "rho_max": coloring.rho_max,
        "double_diversity": coloring.double_diversity,
        "bound": coloring.transfer_bound,
        "transfer_cost": cost,
        "eta_min_inequality": inequality,
    }

    def show() -> None:
        show_coloring(coloring, default_clusters(coloring.colors))
        if cost:
            output.say(f"The exact transfer cost, n times the mean order, is {cost:.2f}.")
        if inequality:
            output.say("2 rho_max + eta_min is {}, and can be at most {}.".format(*inequality))
        output.say(f'As --matrix: "{coloring}"')

    output.result(document, show)
