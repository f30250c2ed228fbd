"""The paper's numbers beside ours. The column `paper` is copied from it, and `ours` is computed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from decastore_coding import ensembles
from decastore_coding.channels import bounds
from decastore_coding.channels.rates import Rate, exact_for_whole_colors
from decastore_coding.coloring import Coloring
from decastore_coding.graphs import Graph
from decastore_coding.paper.experiments import CODES, COLORS, LOPSIDED, SQUARE, WIDE, epsilon_at
from decastore_coding.paper.results import Results
from decastore_coding.stopping import partitions
from decastore_coding.stopping.exact import count_stopping_sets

_HAND_MADE = {
    SQUARE: ("RRRGBY RBYRYG BGGGRY YGBYGR RGBBBY RGBYYB", "24, 3"),
    WIDE: ("YRRYRGBR RYBGYRRB BBBYYRGR RGGGGGBY RGYYBYGG GGRRBYYY RGBBBBBY", "30, 5"),
}
_UNION_BOUNDS = {
    SQUARE: (48400, 6098400, 23522400, 17641800, 1754335440, 9126691200),
    WIDE: (203840, 44946720, 174894720, 131171040, 17839261440, 126887941180),
}


@dataclass(frozen=True)
class Row:
    quantity: str
    paper: str
    ours: str


def comparison(results: Results) -> dict[str, list[Row]]:
    return {
        "Colorings: eta, rho_max": list(_colorings(results)),
        "DECA from random starts": list(_success_rates(results)),
        "Ensembles of colorings": list(_ensembles(results)),
        "Stopping sets": list(_stopping_sets()),
        "Error rates": list(_error_rates(results)),
    }


def _colorings(results: Results) -> Iterator[Row]:
    def merit(coloring: Coloring) -> str:
        return f"{coloring.eta}, {coloring.rho_max or 'inf'}"

    for code, (matrix, printed) in _HAND_MADE.items():
        yield Row(f"{code}, hand-made", printed, merit(Coloring.parse(code, matrix)))
    for code, printed in zip(CODES, ("32, 2", "40, 3", "40, 2"), strict=True):
        yield Row(f"{code}, DECA's best", printed, merit(results.best_of_deca(code)))
        yield Row(f"{code}, method best", printed, merit(results.best[code]))


def _success_rates(results: Results) -> Iterator[Row]:
    for code, diverse, eta, reaching in (
        (SQUARE, "nearly all", 28, "a third"),
        (WIDE, "three quarters", 34, "a half"),
    ):
        runs = results.deca[code]
        good = [coloring for coloring in runs if coloring.double_diversity]
        yield Row(f"{code}, double diversity", diverse, f"{len(good)} of {len(runs)}")
        high = sum(coloring.eta >= eta for coloring in good)
        yield Row(f"{code}, and eta >= {eta}", reaching, f"{high} of {len(runs)}")


def _ensembles(results: Results) -> Iterator[Row]:
    for code, printed in ((SQUARE, "19, 83"), (WIDE, "31, 131"), (LOPSIDED, "27, 57")):
        graphs = (Graph.compact(code), Graph.non_compact(code))
        powers = (math.log10(ensembles.ensemble_size(graph, COLORS)) for graph in graphs)
        yield Row(
            f"{code}, log10 of the size: compact, not",
            printed,
            ", ".join(f"{p:.1f}" for p in powers),
        )
    for code, printed in ((SQUARE, "5"), (WIDE, "7")):
        yield Row(f"{code}, rho_u", printed, str(ensembles.rho_u(code, COLORS)))
    shares = {
        (SQUARE, True): "8.97%",
        (SQUARE, False): "43.6%",
        (WIDE, True): "0.00039%",
        (WIDE, False): "none",
    }
    for (code, compact), printed in shares.items():
        sample = results.random[code, compact]
        found = sample.found.total()
        ours = f"{100 * found / sample.size:.3g}% ({found:,} of {sample.size:,})"
        yield Row(f"{code}, double diversity, {'' if compact else 'non-'}compact", printed, ours)


def _stopping_sets() -> Iterator[Row]:
    for code, coefficients in _UNION_BOUNDS.items():
        counts = count_stopping_sets(code, bounds.usual_weight(code))
        for (weight, count), coefficient in zip(counts.items(), coefficients, strict=True):
            yield Row(f"{code}, weight {weight}", str(coefficient), str(count.total))
    for name, ours, printed in (
        (
            "special partitions of 12, 22, 32",
            map(partitions.count_special_partitions, (12, 22, 32)),
            "21, 210, 1507",
        ),
        ("x of 4, 6, 8", map(partitions.x, (4, 6, 8)), "90, 67950, 187530840"),
        ("y of 4, 6, 8", map(partitions.y, (4, 6, 8)), "816, 888840, 3199593600"),
    ):
        yield Row(name, printed, ", ".join(map(str, ours)))


def _error_rates(results: Results) -> Iterator[Row]:
    def shown(rate: Rate) -> str:
        return f"{rate.value:.4f} ({rate.low:.4f} to {rate.high:.4f})"

    tiny = 1e-6
    word, _ = exact_for_whole_colors(results.best[SQUARE], tiny)
    yield Row(f"{SQUARE}, whole colors, over epsilon^2", "6", f"{word / tiny**2:.3f}")
    yield Row(
        "best rate of length 224 at 0.15", "0.794", f"{bounds.best_rate(224, 0.15, 0.01):.3f}"
    )
    yield Row("best epsilon at rate 0.75", "0.189", f"{bounds.best_epsilon(224, 0.75, 0.01):.3f}")
    points = results.independent[WIDE]
    [point] = (point for point in points if point.epsilon == 0.15)
    for name, rates in (("iterative", point.iterative), ("ML", point.ml)):
        yield Row(f"{WIDE} at 0.15, {name}", "0.010", shown(rates.word))
        yield Row(
            f"{WIDE}, epsilon for 0.01, {name}",
            "0.150",
            f"{epsilon_at(points, 0.01, ml=name == 'ML'):.3f}",
        )
