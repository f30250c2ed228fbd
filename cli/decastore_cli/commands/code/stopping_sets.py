import click

from decastore_cli import output
from decastore_cli.commands.code.options import code_option
from decastore_cli.views.drawing import draw, table
from decastore_coding.codes import ProductCode
from decastore_coding.stopping.closed_forms import closed_form, theorems_cover
from decastore_coding.stopping.exact import count_stopping_sets, distances, in_code


@click.command()
@code_option
@click.option("--max-weight", type=click.IntRange(min=1), help="Default: (d1 + 1)(d2 + 1).")
@output.json_option
def command(code: ProductCode, max_weight: int | None) -> None:
    """Count stopping sets exactly, beside the paper's closed forms (corrected) where they reach."""
    d1, d2 = distances(code)
    counts = count_stopping_sets(code, max_weight or (d1 + 1) * (d2 + 1))
    formulas = in_code(code, closed_form(d1, d2)) if counts and theorems_cover(d1, d2) else {}
    closed = {weight: count.total for weight, count in formulas.items() if weight in counts}
    document = {
        "counts": {weight: count.total for weight, count in counts.items()},
        "obvious": {weight: count.obvious for weight, count in counts.items()},
        "non_obvious": {weight: count.non_obvious for weight, count in counts.items()},
        "closed_form": closed,
    }
    rows = [
        tuple(map(str, (w, count.total, count.obvious, count.non_obvious, closed.get(w, ""))))
        for w, count in counts.items()
    ]
    headings = [">weight", ">stopping sets", ">obvious", ">non-obvious", ">closed form"]
    none = f"There are none under weight {code.distance}."
    output.result(document, lambda: draw(table(headings, rows) if rows else none))
