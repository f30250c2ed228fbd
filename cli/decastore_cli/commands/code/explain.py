import click

from decastore_cli import output
from decastore_cli.commands.code.options import code_option
from decastore_coding.codes import ProductCode
from decastore_coding.graphs import Cell
from decastore_coding.stopping.patterns import Explanation, explain, parse_pattern
from decastore_protocol.phrases import counted


@click.command()
@code_option
@click.argument("pattern", nargs=-1, required=True)
@output.json_option
def command(code: ProductCode, pattern: tuple[str, ...]) -> None:
    """Show how PATTERN decodes. Give cells from 0, as in 0,0 0,1 5,7, or rows, as in xx.x .xx."""
    found = explain(code, parse_pattern(" ".join(pattern)))
    filled = sorted(
        (root.order, cell, root.mark) for cell, root in found.orders.items() if root.order
    )
    document = {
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
    output.result(document, "\n".join([*picture, legend, _summary(found)]))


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
