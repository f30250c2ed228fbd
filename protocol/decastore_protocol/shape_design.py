"""Designs a shape from what an operator asks for. It searches, which can take many seconds.

A coordinator does this for a new store, and a client for a reshape. The result depends only on
the request, so coordinators that start together design the same store.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from decastore_coding.codes import ProductCode
from decastore_coding.design import design_coloring
from decastore_coding.errors import InvalidCode
from decastore_coding.margins.design import design_layout
from decastore_coding.margins.feasibility import default_code
from decastore_coding.margins.goals import Survive
from decastore_coding.search.feasibility import check_diversity_possible
from decastore_protocol.errors import SettingsError
from decastore_protocol.formats.descriptor import Shape
from decastore_protocol.formats.profiles import code_of
from decastore_protocol.formats.records import Profile
from decastore_protocol.limits import MAX_CHUNK_BYTES, MAX_STRIPE_BYTES, MAX_STRIPE_CHUNKS


@dataclass(frozen=True)
class ShapeRequest:
    clusters: tuple[str, ...]
    nodes: tuple[int, ...]
    """How many each cluster has. Only a layout with a margin depends on that."""
    code: ProductCode | None
    """None asks for the cheapest that will do."""
    survive: Survive
    spread: bool
    chunk_bytes: int
    outage: Profile | None = None
    """The store's present profile for outages, which saves a search if it still fits."""


def design_shape(request: ShapeRequest, progress: Callable[[str], None] | None = None) -> Shape:
    """Raises SettingsError, which says why and names a code that works, if there is no layout."""
    code, clusters, slots = request.code, request.clusters, b""
    if code and code.length > MAX_STRIPE_CHUNKS:
        raise SettingsError(
            f"{code.label} has {code.length} chunks a stripe, and a store takes at most "
            f"{MAX_STRIPE_CHUNKS}. Choose a shorter code, such as {default_code(len(clusters))}."
        )
    try:
        if request.survive == "cluster":
            coded = _colored(code or default_code(len(clusters)), clusters, request.chunk_bytes)
        else:
            layout = design_layout(code, request.nodes, request.survive, progress=progress)
            coded = _profile(layout.code, clusters, layout.colors, request.chunk_bytes)
            slots = bytes(layout.margin.slots)
    except InvalidCode as error:
        raise SettingsError(str(error)) from None
    small = Profile(None, clusters, bytes(range(len(clusters))), MAX_CHUNK_BYTES)
    return with_outage_profile(
        Shape(coded, small, request.spread, request.survive, slots), request.outage
    )


def with_outage_profile(shape: Shape, earlier: Profile | None = None) -> Shape:
    """Adds a profile with double diversity over the clusters that the worst outage leaves.

    A shape that is left with one cluster can have none.
    """
    left = shape.clusters[: -shape.clusters_survived]
    if len(left) < 2:
        return shape
    code = cheapest_code(len(left), shape.coded)
    if earlier and (code_of(earlier), len(earlier.clusters)) == (code, len(left)):
        return replace(shape, outage=replace(earlier, clusters=left))
    return replace(shape, outage=_colored(code, left, shape.coded.chunk_bytes))


def cheapest_code(clusters: int, in_use: Profile) -> ProductCode:
    """The usual code for this many clusters, or the one in use if it will do and costs no more."""
    usual, code = default_code(clusters), code_of(in_use)
    if not isinstance(code, ProductCode) or code.overhead > usual.overhead:
        return usual
    try:
        check_diversity_possible(code, clusters)
    except InvalidCode:
        return usual
    return code


def chunk_bytes_for(length: int, wanted_bytes: int) -> int:
    """The chunk size of a code of this length. A long code gets less, to bound a stripe's size."""
    return min(wanted_bytes, MAX_STRIPE_BYTES // length)


def _colored(code: ProductCode, clusters: tuple[str, ...], chunk_bytes: int) -> Profile:
    coloring = design_coloring(code, len(clusters), effort="quick")
    return _profile(code, clusters, coloring.position_colors, chunk_bytes)


def _profile(
    code: ProductCode, clusters: tuple[str, ...], colors: Sequence[int], chunk_bytes: int
) -> Profile:
    return Profile(
        code=(code.n1, code.k1, code.n2, code.k2),
        clusters=clusters,
        colors=bytes(colors),
        chunk_bytes=chunk_bytes_for(code.length, chunk_bytes),
    )
