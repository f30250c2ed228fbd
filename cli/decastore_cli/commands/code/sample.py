import click

from decastore_cli import output
from decastore_cli.commands.code.options import code_option, colors_option, seed_option
from decastore_cli.views.drawing import draw, table
from decastore_coding import workloads
from decastore_coding.codes import ProductCode
from decastore_coding.ensembles import sample_colorings
from decastore_coding.graphs import Graph


@click.command()
@code_option
@colors_option
@click.option(
    "--graph", type=click.Choice(["compact", "non-compact"]), default="compact", show_default=True
)
@click.option("--samples", type=click.IntRange(min=1), default=100_000, show_default=True)
@seed_option
@output.json_option
def command(code: ProductCode, colors: int, graph: str, samples: int, seed: int) -> None:
    """Draw balanced colorings uniformly, and tally those that have double diversity."""
    edges = Graph.compact(code) if graph == "compact" else Graph.non_compact(code)
    workloads.check_sampling(edges, samples)
    sample = sample_colorings(edges, colors, samples, seed)
    found, tallies = sample.found.total(), {"eta": sample.by(0), "rho_max": sample.by(1)}

    def show() -> None:
        draw(f"{found:,} of {samples:,} have double diversity: {100 * found / samples:.3g}%.")
        for name, tally in tallies.items() if found else ():
            draw(
                "",
                table([f">{name}", ">colorings"], ((str(v), f"{n:,}") for v, n in tally.items())),
            )

    output.result({"samples": samples, "double_diversity": found, **tallies}, show)
