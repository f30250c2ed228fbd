"""The paper's result figures, drawn from our results. Needs matplotlib, the extra `plots`."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from decastore_coding.channels import bounds
from decastore_coding.channels.rates import Rate
from decastore_coding.codes import ProductCode
from decastore_coding.coloring import Coloring
from decastore_coding.paper.experiments import CODES, SQUARE, WIDE, Point, UnequalPoint
from decastore_coding.paper.results import Results

_PALETTE = ListedColormap(["#f08a84", "#86cf97", "#8db4f2", "#f6dc74"])


def figures(results: Results) -> dict[str, Figure]:
    return {
        "colorings": _colorings([results.best[code] for code in CODES]),
        "random-colorings": _random_colorings(results),
        "independent-erasures": _independent(results),
        "unequal-erasures": _unequal(results.unequal),
    }


def _colorings(colorings: Sequence[Coloring]) -> Figure:
    figure = Figure((13, 4.5), layout="constrained")
    widths = [len(coloring.matrix[0]) for coloring in colorings]
    for axes, coloring in zip(figure.subplots(1, 3, width_ratios=widths), colorings, strict=True):
        axes.pcolormesh(coloring.matrix, cmap=_PALETTE, edgecolors="white", linewidth=2)
        for (row, column), color in np.ndenumerate(np.array(coloring.matrix)):
            root = coloring.orders[row][column]
            weight = "normal" if root.order == 1 else "bold"
            axes.text(
                column + 0.5,
                row + 0.5,
                f"{'RGBY'[color]} {root}",
                ha="center",
                va="center",
                weight=weight,
            )
        axes.set(
            aspect="equal",
            title=f"{coloring.code.label}: eta {coloring.eta}, rho_max {coloring.rho_max}",
        )
        axes.invert_yaxis()
        axes.axis("off")
    return figure


def _random_colorings(results: Results) -> Figure:
    figure = Figure((11, 4), layout="constrained")
    by_eta, by_rho = figure.subplots(1, 2)
    chunks = len(SQUARE.super_symbols[0])
    for compact, label in ((False, "random, non-compact graph"), (True, "random, compact graph")):
        sample = results.random[SQUARE, compact]
        for axes, axis, scale in ((by_eta, 0, chunks if compact else 1), (by_rho, 1, 1)):
            values, counts = np.array(list(sample.by(axis).items())).T
            axes.semilogy(values * scale, counts / counts.sum(), "o-", markersize=3, label=label)
    best = results.best[SQUARE]
    for axes, value, name in (
        (by_eta, best.eta * chunks, "eta, in chunks"),
        (by_rho, best.rho_max, "rho_max"),
    ):
        axes.axvline(value or 0, color="black", linestyle="--", label="designed")
        axes.set(xlabel=name, ylabel="share of those with double diversity")
        axes.grid(alpha=0.3)
    by_rho.legend()
    figure.suptitle(f"Random colorings of {SQUARE.label}")
    return figure


def _independent(results: Results) -> Figure:
    figure = Figure((11, 4.8), layout="constrained")
    for axes, code in zip(figure.subplots(1, 2), (SQUARE, WIDE), strict=True):
        _error_curves(axes, code, results.independent[code])
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _error_curves(axes: Axes, code: ProductCode, points: list[Point]) -> None:
    epsilons, smooth = [point.epsilon for point in points], np.linspace(0.07, 0.3, 40)
    union = np.array([bounds.union_bound(code, epsilon) for epsilon in smooth])
    for index, (kind, color) in enumerate((("word", "C0"), ("symbol", "C1"))):
        _with_intervals(
            axes,
            epsilons,
            [getattr(p.iterative, kind) for p in points],
            f"{color}o-",
            f"{kind}, iterative",
        )
        _with_intervals(
            axes, epsilons, [getattr(p.ml, kind) for p in points], f"{color}s:", f"{kind}, ML"
        )
        axes.plot(smooth, union[:, index], f"{color}--", linewidth=1, label=f"{kind}, union bound")
    limit = [bounds.best_word_error_rate(code.length, code.rate, epsilon) for epsilon in smooth]
    axes.plot(smooth, limit, "k-.", linewidth=1, label="word, finite-length limit")
    axes.set(
        yscale="log", ylim=(1e-7, 1.5), title=code.label, xlabel="epsilon", ylabel="error rate"
    )
    axes.grid(alpha=0.3)


def _unequal(points: list[UnequalPoint]) -> Figure:
    figure = Figure((7.5, 4.8), layout="constrained")
    axes = figure.subplots()
    for index, others in enumerate(sorted({point.others for point in points})):
        curve = [point for point in points if point.others == others]
        lasts = [point.last for point in curve]
        _with_intervals(
            axes, lasts, [p.rates.word for p in curve], f"C{index}o-", f"other colors at {others}"
        )
        axes.plot(lasts, [point.union_bound for point in curve], f"C{index}--", linewidth=1)
    axes.set(
        yscale="log",
        ylim=(1e-8, 1.5),
        xlabel="epsilon of the fourth color",
        ylabel="word error rate",
    )
    axes.set_title(f"{SQUARE.label}, iterative; dashed: the union bound by color")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    return figure


def _with_intervals(axes: Axes, x: list[float], rates: list[Rate], style: str, label: str) -> None:
    """Plots rates with error bars. A rate of zero is left out, since the axis is logarithmic."""
    value, low, high = np.array([(rate.value or np.nan, rate.low, rate.high) for rate in rates]).T
    errors = np.maximum(0, [value - low, high - value])
    axes.errorbar(x, value, errors, fmt=style, markersize=4, linewidth=1.2, label=label)
