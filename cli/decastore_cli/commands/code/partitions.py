from collections.abc import Callable

import click

from decastore_cli import output
from decastore_cli.views.drawing import draw, table
from decastore_coding.stopping.partitions import count_special_partitions, x, y


@click.command()
@click.option("--max-size", type=click.IntRange(2, 50), default=8, show_default=True)
@output.json_option
def command(max_size: int) -> None:
    """List, for each l, its special partitions and the graph counts x_l and y_l."""
    sizes = range(2, max_size + 1)
    columns: dict[str, Callable[[int], int]] = {
        "special_partitions": count_special_partitions,
        "x": x,
        "y": y,
    }
    document = {name: {size: count(size) for size in sizes} for name, count in columns.items()}
    rows = ([str(size), *(str(column[size]) for column in document.values())] for size in sizes)
    output.result(document, lambda: draw(table([">l", ">special partitions", ">x", ">y"], rows)))
