"""The console, the style of tables, and the letter and color that stand for each cluster."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import cycle

from rich import box
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from decastore_cli import output
from decastore_protocol.limits import COLOR_NAMES

_PAINTS = ("red3", "green3", "dodger_blue2", "yellow1", "purple", "dark_orange", "cyan2", "pink1")
_WIDTH_WHEN_PIPED = 200


@dataclass(frozen=True)
class Look:
    letter: str
    style: str


def looks(clusters: Sequence[str]) -> list[Look]:
    """Gives each cluster a letter and a style.

    The letters are initials, unless two would be equal.
    """
    letters = [name[0].upper() for name in clusters]
    if len(set(letters)) < len(letters):
        letters = [chr(ord("A") + n % 26) * (1 + n // 26) for n in range(len(clusters))]
    paints = dict(zip(COLOR_NAMES, _PAINTS, strict=True))
    spare = cycle([paint for name, paint in paints.items() if name not in clusters] or _PAINTS)
    return [
        Look(letter, f"black on {paints.get(name) or next(spare)}")
        for name, letter in zip(clusters, letters, strict=True)
    ]


def draw(*parts: RenderableType) -> None:
    """Prints to the console. Strings are taken as plain text, never as rich markup."""
    console = Console(stderr=output.mode.json, markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = _WIDTH_WHEN_PIPED
    for part in parts:
        console.print(part, soft_wrap=isinstance(part, str))


def table(headings: Sequence[str], rows: Iterable[Sequence[str | Text]]) -> Table:
    """Builds a table. A heading that begins with `>` makes its column right-aligned."""
    drawn = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in headings:
        name = heading.removeprefix(">")
        drawn.add_column(name, justify="left" if name == heading else "right", overflow="fold")
    for row in rows:
        drawn.add_row(*row)
    return drawn
