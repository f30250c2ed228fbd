"""Checks a finished layout with the decoder, sharing no state with the search that made it."""

from collections.abc import Hashable, Sequence

from decastore_coding.codes import ProductCode
from decastore_coding.margins.goals import Survive
from decastore_coding.margins.losses import fatal_losses, margin_losses, masks_of


def survives(
    code: ProductCode, colors: Sequence[int], nodes: Sequence[Hashable], survive: Survive
) -> bool:
    """Whether rows and columns decode every loss that `survive` names.

    `colors` and `nodes` give the cluster of each position, and its node within that cluster.
    """
    homes = list(zip(colors, nodes, strict=True))
    numbers = {home: number for number, home in enumerate(dict.fromkeys(homes))}
    masks = masks_of([numbers[home] for home in homes], len(numbers))
    losses = margin_losses([color for color, _ in numbers], survive)
    return bool(losses) and not fatal_losses(code, masks, losses)
