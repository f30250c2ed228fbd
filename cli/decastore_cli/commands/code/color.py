from typing import Any

import click
from click.core import ParameterSource

from decastore_cli import output
from decastore_cli.commands.code.options import (
    colors_option,
    matrix_option,
    optional_code_option,
    seed_option,
)
from decastore_cli.commands.code.survival import (
    describe_after_cluster,
    describe_tolerance,
    survival_fields,
)
from decastore_cli.parameters import Parsed
from decastore_cli.views.matrix import show_coloring, show_nodes
from decastore_coding import ensembles, workloads
from decastore_coding.codes import ProductCode
from decastore_coding.coloring import Coloring
from decastore_coding.deca import deca
from decastore_coding.design import design_coloring
from decastore_coding.errors import InvalidCode
from decastore_coding.margins.design import design_layout
from decastore_coding.margins.feasibility import default_code
from decastore_coding.margins.goals import MAX_SLOTS, SURVIVE_CHOICES, Survive
from decastore_coding.placement import tuned_tables
from decastore_coding.planning.schemes import placed
from decastore_protocol.limits import default_clusters

DEFAULT_NODES = (3,)
MAX_CLUSTERS = 256


def _parse_nodes(text: str) -> tuple[int, ...]:
    try:
        counts = tuple(map(int, text.split(",")))
    except ValueError:
        counts = ()
    if not (0 < len(counts) <= MAX_CLUSTERS and all(1 <= n <= MAX_SLOTS for n in counts)):
        raise InvalidCode(
            f"{text!r} is not a number of nodes from 1 to {MAX_SLOTS}. "
            "Write 3, or a number for each cluster: 3,3,4,5."
        )
    return counts


@click.command()
@optional_code_option
@colors_option
@click.option(
    "--survive",
    type=click.Choice(SURVIVE_CHOICES),
    help="Choose the node of each chunk too, so that the stripe survives this loss.",
)
@click.option(
    "--nodes",
    type=Parsed("counts", _parse_nodes),
    help="In each cluster: 3, or 3,3,4,5. Shows the placement.  [default with --survive: 3]",
)
@click.option("--method", type=click.Choice(["best", "deca"]), default="best", show_default=True)
@seed_option
@matrix_option
@click.option("--aleph", type=int, help="DECA: edges permuted in a round.  [default: 8]")
@click.option(
    "--aleph1", type=int, help="DECA: the same for Max Diversity; 0 for none.  [default: 8]"
)
@click.option("--rounds", type=int, help="DECA: its rounds.  [default: 100]")
@output.json_option
def command(
    code: ProductCode | None,
    colors: int,
    survive: Survive | None,
    nodes: tuple[int, ...] | None,
    method: str,
    seed: int,
    matrix: str | None,
    **tuning: Any,
) -> None:
    """Find a balanced coloring that survives the loss of any one color, or more with --survive.

    With --matrix, evaluate that one; with --method deca too, start from it.
    """
    tuning = {name: value for name, value in tuning.items() if value is not None}
    if tuning and method != "deca":
        raise click.UsageError(f"--{min(tuning)} is a parameter of DECA. Add --method deca.")
    if nodes and len(nodes) > 1 and _is_default("colors"):
        colors = len(nodes)
    if survive not in (None, "cluster"):
        if matrix is not None or method == "deca":
            raise click.UsageError(
                f"--survive {survive} has a search of its own. Leave out --matrix and --method."
            )
        counts = _for_each(colors, nodes or DEFAULT_NODES)
        layout = design_layout(code, counts, survive, seed=seed, progress=output.warn)
        _report(Coloring(layout.code, _rows(layout.code, layout.colors)), layout.margin.slots)
        return
    if code is None and survive is None:
        raise click.UsageError("Give --code, or --survive to have one chosen.")
    coloring = _coloring(code or default_code(colors), colors, method, seed, matrix, tuning)
    _report(coloring, _placement(coloring, nodes or DEFAULT_NODES) if nodes or survive else None)


def _is_default(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) is ParameterSource.DEFAULT


def _for_each(colors: int, nodes: tuple[int, ...]) -> tuple[int, ...]:
    """The node count of each cluster."""
    if len(nodes) not in (1, colors):
        raise click.UsageError(f"--nodes has {len(nodes)} numbers, for {colors} colors.")
    return nodes * colors if len(nodes) == 1 else nodes


def _coloring(
    code: ProductCode, colors: int, method: str, seed: int, matrix: str | None, tuning: Any
) -> Coloring:
    given = None if matrix is None else Coloring.parse(code, matrix)
    if method != "deca":
        return given or design_coloring(code, colors, seed=seed)
    colors = given.colors if given else colors
    workloads.check_deca(code, colors, **tuning)
    return deca(code, colors, seed=seed, start=given, **tuning)


def _placement(coloring: Coloring, nodes: tuple[int, ...]) -> tuple[int, ...]:
    """The number of each chunk's node within its cluster, as a store with no margin chooses it."""
    if not coloring.double_diversity:
        raise InvalidCode("This coloring does not survive a lost cluster. Leave out --nodes.")
    names = tuple(
        tuple(f"{color}/{slot}" for slot in range(count))
        for color, count in enumerate(_for_each(coloring.colors, nodes))
    )
    colors = coloring.position_colors
    table = tuned_tables(coloring.code, colors, names, spread=False)[0]
    return tuple(names[color].index(node) for color, node in zip(colors, table, strict=True))


def _rows(code: ProductCode, cells: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
    return tuple(cells[start : start + code.n2] for start in range(0, code.length, code.n2))


def _report(coloring: Coloring, slots: tuple[int, ...] | None) -> None:
    """Shows a coloring and, if its chunks have nodes, what they survive and their repairs read."""
    code, colors = coloring.code, coloring.position_colors
    inequality, cost = ensembles.eta_min_inequality(coloring), ensembles.transfer_cost(coloring)
    document = {
        "code": str(code),
        "overhead": code.overhead,
        "matrix": coloring.matrix,
        "orders": [list(map(str, row)) for row in coloring.orders],
        "eta": coloring.eta,
        "eta_min": coloring.eta_min,
        "rho_max": coloring.rho_max,
        "double_diversity": coloring.double_diversity,
        "bound": coloring.transfer_bound,
        "transfer_cost": cost,
        "eta_min_inequality": inequality,
    }
    scheme = None
    if slots:
        scheme = placed(code, colors, list(zip(colors, slots, strict=True)))
        document |= {"slots": _rows(code, slots), **survival_fields(scheme)}

    def show() -> None:
        clusters = default_clusters(coloring.colors)
        show_coloring(coloring, clusters)
        if cost:
            output.say(f"The exact transfer cost, n times the mean order, is {cost:.2f}.")
        if inequality:
            output.say("2 rho_max + eta_min is {}, and can be at most {}.".format(*inequality))
        output.say(f'As --matrix: "{coloring}"')
        if slots and scheme:
            show_nodes(coloring, slots, clusters)
            output.say(
                f"Survives any {describe_tolerance(scheme)}. "
                f"After a cluster: {describe_after_cluster(scheme)}.\n"
                f"Reads for each rebuilt chunk: {scheme.node_reads:.2f} after a lost node, "
                f"{scheme.cluster_reads:.2f} after a lost cluster."
            )

    output.result(document, show)
