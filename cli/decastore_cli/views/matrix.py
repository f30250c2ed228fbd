"""Draws a stripe as a matrix: its coloring with rootcheck orders, or the node of each chunk."""

from collections.abc import Sequence

from rich.text import Text

from decastore_cli.views.drawing import draw, looks
from decastore_coding.coloring import Coloring


def show_coloring(coloring: Coloring, clusters: Sequence[str]) -> None:
    palette = looks(clusters)
    cells = [
        [
            (f"{palette[color].letter} {order}", palette[color].style)
            for color, order in zip(*rows, strict=True)
        ]
        for rows in zip(coloring.matrix, coloring.orders, strict=True)
    ]
    width = max(len(text) for row in cells for text, _ in row)
    rows = (
        Text(" ").join(Text(f" {text:{width}} ", style) for text, style in row) for row in cells
    )
    entries = len(cells) * len(cells[0])
    verdict = (
        f"rho_max {coloring.rho_max}, so a repair of one color reads at most "
        f"{coloring.transfer_bound} chunks for each that it rebuilds."
        if coloring.double_diversity
        else "no double diversity: the entries marked inf are lost with their color."
    )
    draw(
        f"{coloring.code.label}, {coloring.code.overhead:.2f}x storage",
        *rows,
        ", ".join(f"{look.letter} {name}" for look, name in zip(palette, clusters, strict=True))
        + ". 1r: rebuilt in iteration 1 by its row (c: its column, b: both).",
        f"eta {coloring.eta} of {entries}; {verdict}",
    )


def show_nodes(coloring: Coloring, slots: Sequence[int], clusters: Sequence[str]) -> None:
    """Draws the node of each chunk, given its number (from 0) within its cluster."""
    palette, n2 = looks(clusters), coloring.code.n2
    width = max(len(look.letter) for look in palette) + len(str(max(slots) + 1))
    cells = [
        Text(f" {palette[color].letter + str(slot + 1):{width}} ", palette[color].style)
        for color, slot in zip(coloring.position_colors, slots, strict=True)
    ]
    draw(
        *(Text(" ").join(cells[start : start + n2]) for start in range(0, len(cells), n2)),
        f"{palette[0].letter}1: the chunk is on the first node of {clusters[0]}.",
    )
