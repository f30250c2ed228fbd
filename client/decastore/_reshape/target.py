"""Works out the shape that a reshape asks for, from the store's shape and the changes given."""

import asyncio
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from msgspec.structs import replace

from decastore_coding.codes import ProductCode
from decastore_coding.margins.goals import Survive
from decastore_protocol.api.shapes import StoreShape
from decastore_protocol.errors import Conflict
from decastore_protocol.formats.descriptor import Shape
from decastore_protocol.formats.profiles import code_of
from decastore_protocol.phrases import named_are


@dataclass(frozen=True)
class Changes:
    """What is None stays as it is, except that the code follows the clusters and the margin."""

    clusters: tuple[str, ...] | None
    code: ProductCode | None
    survive: Survive | None
    spread: bool | None


async def target_shape(
    store: StoreShape, changes: Changes, progress: Callable[[str], None]
) -> Shape:
    """The same changes give the same shape again, so repeating a command resumes its reshape."""
    shape = store.descriptor.shape
    clusters, survive = changes.clusters or shape.clusters, changes.survive or shape.survive
    spread = shape.spread if changes.spread is None else changes.spread
    if (
        set(clusters) == set(shape.clusters)
        and survive == shape.survive
        and changes.code in (None, code_of(shape.coded))
        and not (changes.survive and _lacks_nodes(shape, store))
    ):
        return replace(shape, spread=spread)
    if absent := [name for name in clusters if not store.nodes.get(name)]:
        raise Conflict(
            f"{named_are('Cluster', absent)} without a node in service, so nothing was changed. "
            f"Check the name, or start its nodes first: decastore node --init --cluster {absent[0]}"
        )
    # Imported here, since the searches need numpy, which most commands never load.
    from decastore_protocol.shape_design import ShapeRequest, cheapest_code, design_shape

    code = changes.code
    if code is None and survive == "cluster":
        # The code of a layout with a margin was chosen for that margin.
        code = cheapest_code(len(clusters), shape.small if shape.slots else shape.coded)
    nodes = tuple(store.nodes[name] for name in clusters)
    request = ShapeRequest(
        clusters, nodes, code, survive, spread, shape.coded.chunk_bytes, shape.outage
    )
    return await asyncio.to_thread(design_shape, request, progress)


def _lacks_nodes(shape: Shape, store: StoreShape) -> bool:
    """Whether some cluster has fewer nodes than the layout was designed for."""
    designed = Counter(
        color for color, _ in set(zip(shape.coded.colors, shape.slots, strict=False))
    )
    return any(store.nodes.get(shape.clusters[color], 0) < n for color, n in designed.items())
