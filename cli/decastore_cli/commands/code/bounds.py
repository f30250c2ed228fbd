import math

import click

from decastore_cli import output
from decastore_cli.commands.code.options import code_option, colors_option
from decastore_coding import ensembles
from decastore_coding.codes import ProductCode
from decastore_coding.graphs import Graph
from decastore_coding.search.feasibility import NoDiversity, check_diversity_possible


@click.command()
@code_option
@colors_option
@output.json_option
def command(code: ProductCode, colors: int) -> None:
    """Show the Singleton bound, rho_u and the number of colorings."""
    try:
        check_diversity_possible(code, colors)
        obstacle = None
    except NoDiversity as error:
        obstacle = str(error)
    compact, full = (
        ensembles.ensemble_size(g(code), colors) for g in (Graph.compact, Graph.non_compact)
    )
    singleton, rho_u = ensembles.singleton_diversity(code, colors), ensembles.rho_u(code, colors)
    direct = obstacle is None and min(code.compact_shape) <= colors
    document = {
        "rate": code.rate,
        "distance": code.distance,
        "singleton_diversity": singleton,
        "double_diversity_possible": obstacle is None,
        "rho_u": rho_u,
        "direct_construction": direct,
        "log10_colorings": {"compact": math.log10(compact), "non_compact": math.log10(full)},
    }
    lines = [
        f"{code.label}: rate {code.rate:.4f}, distance {code.distance}, "
        + "{} x {} super-symbols.".format(*code.compact_shape),
        f"Singleton bound: with {colors} colors, diversity is at most {singleton}.",
        obstacle or f"Double diversity is possible, with rho_max at most rho_u = {rho_u}.",
        *(["The direct construction gives rho_max = 1."] if direct else []),
        f"Balanced colorings: 10^{math.log10(compact):.1f} "
        f"compact, 10^{math.log10(full):.1f} non-compact.",
    ]
    output.result(document, "\n".join(lines))
