import signal
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import click

from decastore_cli import output
from decastore_cli.views.drawing import draw, table
from decastore_coding.paper.misprints import OTHER_MISPRINTS, THEOREM_3_MISPRINTS
from decastore_coding.paper.results import Results, run_experiments
from decastore_coding.paper.tables import comparison

QUICK_SCALE = 0.02


@click.command()
@click.option(
    "-o",
    "--output",
    "folder",
    type=click.Path(path_type=Path),
    default="reproduced",
    show_default=True,
    help="The folder for the figures.",
)
@click.option("--quick", is_flag=True, help="A fiftieth of the trials, for a first look.")
@output.json_option
def command(folder: Path, quick: bool) -> None:
    """Recompute the paper's results, and print each beside the paper's value. Takes minutes."""
    if plotting := find_spec("matplotlib") is not None:
        folder.mkdir(parents=True, exist_ok=True)
    else:
        output.warn("No figures will be drawn. For those, run: pip install matplotlib")
    output.warn("Running the experiments...")
    # At Ctrl-C the workers exit silently, and only this process prints a message.
    with ProcessPoolExecutor(
        initializer=signal.signal, initargs=(signal.SIGINT, signal.SIG_DFL)
    ) as pool:
        results = run_experiments(pool, QUICK_SCALE if quick else 1)
    tables, misprints = comparison(results), (*THEOREM_3_MISPRINTS, *OTHER_MISPRINTS)
    files = _save_figures(results, folder) if plotting else []

    def show() -> None:
        for title, rows in tables.items():
            draw(table([title, "paper", "ours"], ((r.quantity, r.paper, r.ours) for r in rows)), "")
        draw(
            "Misprints:",
            *(f"- {text}" for text in misprints),
            "",
            *(f"Drew {name}" for name in files),
        )

    output.result({"tables": tables, "misprints": misprints, "figures": files}, show)


def _save_figures(results: Results, folder: Path) -> list[str]:
    from decastore_coding.paper.figures import figures

    drawn = {str(folder / f"{name}.png"): figure for name, figure in figures(results).items()}
    for path, figure in drawn.items():
        figure.savefig(path, dpi=90)
    return list(drawn)
