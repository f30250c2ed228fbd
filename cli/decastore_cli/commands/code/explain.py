import re

import click

from decastore_cli import output
from decastore_cli.commands.code.options import code_option, colors_option, matrix_option
from decastore_cli.views.crossing import crossing_document, describe_crossing
from decastore_coding.codes import ProductCode
from decastore_coding.coloring import Coloring
from decastore_coding.decoding.crossing import CrossingPlan, crossing_bound, plan_crossing
from decastore_coding.design import design_coloring
from decastore_coding.errors import InvalidCode
from decastore_coding.graphs import Cell
from decastore_coding.stopping.patterns import Explanation, explain, parse_pattern
from decastore_protocol.phrases import counted


@click.command()
@code_option
@click.argument("pattern", nargs=-1, required=True)
@click.option(
    "--minimize",
    type=click.Choice(["reads", "crossing"]),
    default="reads",
    help="With crossing, also plan the sums that would go between clusters.",
)
@colors_option
@matrix_option
@output.json_option
def command(
    code: ProductCode, pattern: tuple[str, ...], minimize: str, colors: int, matrix: str | None
) -> None:
    """Show how PATTERN decodes. Give cells from 0, as in 0,0 0,1 5,7, or rows, as in xx.x .xx.

    With --minimize crossing, PATTERN may be a whole cluster, as in color=0. The coloring is that
    of --matrix, or else the one that a store with --colors clusters would get.
    """
    text, coloring = " ".join(pattern), None
    if minimize == "crossing":
        coloring = Coloring.parse(code, matrix) if matrix else design_coloring(code, colors)
    elif matrix:
        raise click.UsageError("--matrix is for a plan that crosses less. Add --minimize crossing.")
    found = explain(code, _cells(text, coloring))
    filled = sorted(
        (root.order, cell, root.mark) for cell, root in found.orders.items() if root.order
    )
    document: dict[str, object] = {
        "order": [{"cell": cell, "iteration": order, "by": mark} for order, cell, mark in filled],
        "iterations": found.iterations,
        "stopping_set": found.stopping_set,
        "obvious": found.obvious,
        "ml_solves": not found.lost,
        "lost": found.lost,
    }
    picture = (
        " ".join(f"{_mark(found, (r, c)):>3}" for c in range(code.n2)) for r in range(code.n1)
    )
    legend = (
        "2r: filled in iteration 2 by its row (c: its column, "
        "b: both). ML: by elimination. X: lost."
    )
    lines = [*picture, legend, _summary(found)]
    if coloring:
        plans = _crossing_plans(coloring, found)
        document["crossing"] = [crossing_document(coloring, *each) for each in plans]
        lines += [describe_crossing(coloring, *each) for each in plans]
    output.result(document, "\n".join(lines))


def _cells(text: str, coloring: Coloring | None) -> list[Cell]:
    if coloring and (whole := re.fullmatch(r"color=([0-9]{1,3})", text)):
        if (color := int(whole[1])) >= coloring.colors:
            raise InvalidCode(f"The colors are 0 to {coloring.colors - 1}.")
        colors = enumerate(coloring.position_colors)
        return [divmod(position, coloring.code.n2) for position, each in colors if each == color]
    return parse_pattern(text)


def _crossing_plans(
    coloring: Coloring, found: Explanation
) -> list[tuple[CrossingPlan, int | None]]:
    """A plan and its bound for each color that has chunks which can be rebuilt."""
    code, colors = coloring.code, coloring.position_colors
    missing = frozenset(row * code.n2 + column for row, column in found.orders)
    solvable = missing.difference(row * code.n2 + column for row, column in found.lost)
    by_color = [frozenset(p for p in solvable if colors[p] == c) for c in range(coloring.colors)]
    return [
        (plan_crossing(code, colors, missing, some), crossing_bound(code, colors, missing, some))
        for some in filter(None, by_color)
    ]


def _mark(found: Explanation, cell: Cell) -> str:
    if cell in found.stopping_set:
        return "X" if cell in found.lost else "ML"
    return str(found.orders.get(cell, "."))


def _summary(found: Explanation) -> str:
    if not found.stopping_set:
        return f"Rows and columns fill everything, in {counted(found.iterations, 'iteration')}."
    return (
        "Rows and columns stop at "
        f"{'an obvious' if found.obvious else 'a non-obvious'} stopping set "
        f"of weight {len(found.stopping_set)}, in {found.support[0]} "
        f"rows and {found.support[1]} columns. "
        + (
            f"ML decoding leaves {len(found.lost)} of it lost."
            if found.lost
            else "ML decoding solves it."
        )
    )
