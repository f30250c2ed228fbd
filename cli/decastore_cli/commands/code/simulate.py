from contextlib import suppress

import click

from decastore_cli import output
from decastore_cli.commands.code.options import (
    code_option,
    colors_option,
    matrix_option,
    seed_option,
)
from decastore_cli.parameters import Parsed
from decastore_coding import workloads
from decastore_coding.channels import bounds
from decastore_coding.channels.rates import Channel, Decoder, exact_for_whole_colors, simulate
from decastore_coding.codes import ProductCode
from decastore_coding.coloring import Coloring
from decastore_coding.design import design_coloring
from decastore_coding.errors import InvalidCode

_REFERENCES = {
    "exact_word_error_rate": "exact word error rate",
    "exact_symbol_error_rate": "exact symbol error rate",
    "union_bound": "union bound on words",
    "symbol_union_bound": "union bound on symbols",
    "finite_length_limit": "finite-length limit of any such code",
}


def _parse_epsilon(text: str) -> tuple[float, ...]:
    try:
        return tuple(map(float, text.split(",")))
    except ValueError:
        raise InvalidCode(f"{text!r} is not a probability. Write it like 0.15.") from None


@click.command()
@code_option
@click.option(
    "--epsilon",
    "epsilons",
    type=Parsed("e", _parse_epsilon),
    multiple=True,
    required=True,
    help="The erasure probability. Repeat it, or give a list with commas, for a curve.",
)
@click.option("--trials", type=click.IntRange(min=1), default=100_000, show_default=True)
@click.option(
    "--decoder", type=click.Choice(["iterative", "ml"]), default="iterative", show_default=True
)
@click.option(
    "--channel",
    type=click.Choice(["independent", "color", "unequal"]),
    default="independent",
    show_default=True,
    help="color erases whole colors. With unequal, each --epsilon lists one for each color.",
)
@colors_option
@matrix_option
@seed_option
@output.json_option
def command(
    code: ProductCode,
    epsilons: tuple[tuple[float, ...], ...],
    trials: int,
    decoder: Decoder,
    channel: str,
    colors: int,
    matrix: str | None,
    seed: int,
) -> None:
    """Estimate word and symbol error rates with 95% intervals, beside exact values and bounds."""
    values = epsilons if channel == "unequal" else [each for given in epsilons for each in given]
    means = [sum(each) / len(each) if isinstance(each, tuple) else each for each in values]
    workloads.check_simulation(code, means, trials, decoder, whole_colors=channel == "color")
    coloring = None
    if channel != "independent":
        colors = len(epsilons[0]) if channel == "unequal" and len(epsilons[0]) > 1 else colors
        coloring = (
            Coloring.parse(code, matrix)
            if matrix
            else design_coloring(code, colors, effort="quick")
        )
    channels = [Channel(value, coloring, whole_colors=channel == "color") for value in values]
    points, lines = [], []
    for each in channels:
        rates, references = (
            simulate(code, each, trials, decoder, seed),
            _references(code, each, decoder),
        )
        point: dict[str, object] = {
            "epsilon": each.epsilon,
            "trials": trials,
            "failures": rates.failures,
        }
        lines.append(
            f"epsilon {each.epsilon}, {decoder}: {rates.failures:,} of {trials:,} trials failed"
        )
        for kind, rate in (("word", rates.word), ("symbol", rates.symbol)):
            point |= {
                f"{kind}_error_rate": rate.value,
                f"{kind}_error_interval": (rate.low, rate.high),
            }
            lines.append(
                f"  {kind} error rate: {rate.value:.3g} ({rate.low:.3g} to {rate.high:.3g})"
            )
        lines += (f"  {_REFERENCES[name]}: {value:.3g}" for name, value in references.items())
        points.append(point | references)
    output.result({**(points[0] if len(points) == 1 else {}), "points": points}, "\n".join(lines))


def _references(code: ProductCode, channel: Channel, decoder: Decoder) -> dict[str, float]:
    """Returns the exact values and bounds that can be computed in reasonable time for this code."""
    found: dict[str, float] = {}
    with suppress(InvalidCode, OverflowError):
        if channel.coloring and channel.whole_colors:
            exact = exact_for_whole_colors(channel.coloring, channel.epsilon, decoder)
            found["exact_word_error_rate"], found["exact_symbol_error_rate"] = exact
        elif isinstance(channel.epsilon, tuple):
            [found["union_bound"]] = bounds.union_bound_by_color(code, [channel])
        else:
            found["finite_length_limit"] = bounds.best_word_error_rate(
                code.length, code.rate, channel.epsilon
            )
            found["union_bound"], found["symbol_union_bound"] = bounds.union_bound(
                code, channel.epsilon
            )
    return found
