"""Colorings of the compact graph that are built directly, as colors for its edges row by row."""

import random

from decastore_coding.graphs import Graph
from decastore_coding.search.forests import split_into_forests


def striped_layout(graph: Graph, colors: int) -> list[int]:
    """The paper's direct construction: lay the colors end to end along the longer lines.

    When the shorter side has at most `colors` vertices, a share is no longer than a line. It then
    meets each crossing line once at most, and every order is 1.
    """
    run = [color for color, share in enumerate(graph.shares(colors)) for _ in range(share)]
    if graph.rows <= graph.columns:
        return run
    return [
        run[column * graph.rows + row]
        for row in range(graph.rows)
        for column in range(graph.columns)
    ]


def hub_layout(graph: Graph, colors: int, rng: random.Random) -> list[int]:
    """A random double-diversity coloring in which most edges have order 1.

    An edge has order 1 when it is alone of its color in a line, and a line has the most such edges
    when just one color repeats in it. So each line is made the hub of one color, and an edge takes
    the color of its row's hub where that is new to its column, or the other way round.
    """
    shift = rng.choice((0, graph.rows, rng.randrange(colors)))
    seen_in_row = [{row % colors} for row in range(graph.rows)]
    seen_in_column = [{(column + shift) % colors} for column in range(graph.columns)]
    turns = [[rng.randrange(2) for _ in range(colors)] for _ in range(colors)]
    wishes: list[int | None] = []
    for row in range(graph.rows):
        for column in range(graph.columns):
            row_hub, column_hub = row % colors, (column + shift) % colors
            options = [(row_hub, seen_in_column[column]), (column_hub, seen_in_row[row])]
            # The lines of two hubs cross in a block, which a checkerboard shares out best.
            if (row // colors + column // colors + turns[row_hub][column_hub]) % 2:
                options.reverse()
            for color, seen in options:
                if color not in seen:
                    seen.add(color)
                    wishes.append(color)
                    break
            else:
                wishes.append(row_hub if row_hub == column_hub else None)
    return split_into_forests(graph, colors, wishes)
