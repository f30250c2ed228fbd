"""The options that say where a local store is, and what shape a store has."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from decastore_cli.parameters import Parsed
from decastore_coding.codes import ProductCode
from decastore_coding.margins.goals import SURVIVE_CHOICES
from decastore_deploy.shape import parse_clusters_or_count, parse_nodes

F = TypeVar("F", bound=Callable[..., Any])

dir_option = click.option(
    "--dir", "root", type=click.Path(path_type=Path), required=True, help="The store's folder."
)

_SHAPE_OPTIONS = (
    click.option(
        "--clusters",
        type=Parsed("n|names", parse_clusters_or_count),
        help="How many clusters, or their names with commas.  [default: 4]",
    ),
    click.option(
        "--nodes",
        type=Parsed("n|counts", parse_nodes),
        help="Nodes in a cluster, or a count for each with commas.  [default: 3]",
    ),
    click.option(
        "--code",
        type=Parsed("n1,k1xn2,k2", lambda text: str(ProductCode.parse(text))),
        help="The product code.  [default: the cheapest, such as 12,10x12,10]",
    ),
    click.option(
        "--survive",
        type=click.Choice(SURVIVE_CHOICES),
        help="The loss to survive.  [default: cluster]",
    ),
    click.option("--spread", is_flag=True, help="Survive more nodes, for more reads in a repair."),
    click.option("--ha", is_flag=True, help="A coordinator in each cluster, on etcd."),
)


def shape_options(command: F) -> F:
    for option in reversed(_SHAPE_OPTIONS):
        command = option(command)
    return command


def given_options(options: dict[str, Any]) -> dict[str, Any]:
    """Returns the shape options that the user gave, for `Shape.requested`."""
    return {name: value for name, value in options.items() if value}
