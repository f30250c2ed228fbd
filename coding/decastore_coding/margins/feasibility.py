"""Which codes are worth searching for a margin, by counting alone.

No decoder fills more erasures than the code has parity chunks. With balanced colors and evenly
loaded nodes, the size of the largest loss follows from the shape of the store, so a code with too
little parity is refused without a search. The bound is necessary but not sufficient.
"""

from functools import cache
from itertools import permutations

from decastore_coding.codes import ProductCode
from decastore_coding.errors import InvalidCode
from decastore_coding.margins.goals import MAX_SLOTS, SURVIVE_CHOICES, SURVIVE_PHRASES, Survive
from decastore_coding.search.feasibility import (
    DEFAULT_CODE,
    check_diversity_possible,
    suggest_code,
)

MAX_CANDIDATE_LINE = 12  # a repair reads a line for every two chunks, so longer lines read more
CANDIDATE_PARITY = 2
MAX_PARITY_USED = 0.96
"""A code is a candidate if an average loss takes at most this share of its parity.

A code nearer to the bound saves 1 to 3% of the storage. Its search may fail, and its repairs may be
dearer: on 4 x 3 nodes, 11,9x10,8 reads 9% more than 12,10x9,7, and takes another iteration.
"""

_DEFAULT_CODES = {2: ProductCode(8, 6, 6, 4), 3: ProductCode(10, 8, 12, 10)}


class NoMargin(InvalidCode):
    """No layout survives what was asked: none can exist, or the search found none."""


def default_code(clusters: int) -> ProductCode:
    """The code of a store that is to survive one cluster and was given none."""
    return suggest_code(clusters, near=_DEFAULT_CODES.get(clusters, DEFAULT_CODE))


def check_margin_possible(
    code: ProductCode | None, nodes: tuple[int, ...], survive: Survive
) -> None:
    """Raises an `InvalidCode` that gives the reason and a remedy if no layout can exist.

    `nodes` is the node count of each cluster. With no code, it asks whether any code could do.
    """
    if survive not in SURVIVE_CHOICES:
        raise InvalidCode(f"Cannot survive {survive!r}. Use {', '.join(SURVIVE_CHOICES)}.")
    if not nodes or min(nodes) < 1:
        raise NoMargin("Every cluster needs at least one node.")
    if survive == "cluster":
        check_diversity_possible(code or default_code(max(len(nodes), 2)), len(nodes))
        return
    _check_shape(nodes, survive)
    candidates = candidate_codes(nodes, survive)
    if code is None and not candidates:
        raise NoMargin(
            f"No code with lines of up to {MAX_CANDIDATE_LINE} chunks has a chunk for each of "
            f"{len(nodes)} clusters. Give a larger code."
        )
    if code is not None and (reason := obstacle(code, nodes, survive)):
        advice = f"Use the code {priced(candidates[0])}." if candidates else "Use a larger code."
        raise NoMargin(f"{reason} {advice}")


def obstacle(code: ProductCode, nodes: tuple[int, ...], survive: Survive) -> str | None:
    """Why no layout of this code can exist, or None if counting does not rule one out."""
    parity, lost = code.length - code.dimension, _largest_loss(code, nodes, survive)
    if code.length < len(nodes):
        reason = f"it has only {code.length} chunks, and each cluster needs one"
    elif lost > parity:
        reason = (
            f"with an equal share in each cluster, they can hold {lost} of its {code.length} "
            f"chunks, and no decoder rebuilds more than the {parity} that are parity"
        )
    else:
        return None
    return f"{code.label} cannot survive {describe_goal(nodes, survive)}: {reason}."


@cache
def candidate_codes(nodes: tuple[int, ...], survive: Survive) -> tuple[ProductCode, ...]:
    """The codes to search when none is given, with the least storage first."""
    lengths = range(CANDIDATE_PARITY + 1, MAX_CANDIDATE_LINE + 1)
    codes = (
        ProductCode(n1, n1 - CANDIDATE_PARITY, n2, n2 - CANDIDATE_PARITY)
        for n1 in lengths
        for n2 in lengths
        if n2 <= n1
    )
    second = 1 if survive == "2-clusters" else 1 / min(nodes)
    lost_share = (1 + second) / len(nodes)
    roomy = (
        code
        for code in codes
        if lost_share <= MAX_PARITY_USED * (1 - code.rate) and not obstacle(code, nodes, survive)
    )
    return tuple(sorted(roomy, key=lambda code: (code.overhead, code.length)))


def node_loads(code: ProductCode, nodes: tuple[int, ...]) -> list[list[int]]:
    """For each cluster, how many chunks each of its nodes holds in an even layout, most first.

    Nodes that would hold nothing are left out. The clusters with the most nodes take the chunks
    that remain after an equal split, since a chunk more or less matters least to their nodes.
    """
    largest_first = sorted(range(len(nodes)), key=lambda color: -nodes[color])
    shares = dict(zip(largest_first, split_evenly(code.length, len(nodes)), strict=True))
    return [
        split_evenly(shares[color], min(count, shares[color], MAX_SLOTS))
        for color, count in enumerate(nodes)
    ]


def split_evenly(total: int, parts: int) -> list[int]:
    """Parts that differ by one at most, largest first: 7 in 3 parts is [3, 2, 2]."""
    return [(total + parts - 1 - part) // parts for part in range(parts)]


def describe_goal(nodes: tuple[int, ...], survive: Survive) -> str:
    """For example, "the loss of a cluster and a node on 4 clusters of 3 nodes"."""
    counts = str(nodes[0]) if len(set(nodes)) == 1 else ", ".join(map(str, nodes))
    shape = f"{len(nodes)} clusters of {counts} node{'' if counts == '1' else 's'}"
    return f"the loss of {SURVIVE_PHRASES[survive]} on {shape}"


def priced(code: ProductCode) -> str:
    return f"{code} ({code.overhead:.2f}x storage)"


def _check_shape(nodes: tuple[int, ...], survive: Survive) -> None:
    """Refuses a store in which the loss could take every node."""
    if len(nodes) > 2 or (len(nodes) == 2 and survive == "cluster+node" and min(nodes) > 1):
        return
    remedy = "Use at least 3 clusters"
    if survive == "cluster+node":
        remedy += ", or 2 with at least 2 nodes in each"
    raise NoMargin(
        f"No code survives the loss of {SURVIVE_PHRASES[survive]} here, because that can be "
        f"every node of the store. {remedy}."
    )


def _largest_loss(code: ProductCode, nodes: tuple[int, ...], survive: Survive) -> int:
    """The most chunks that a cluster and a node elsewhere, or two clusters, hold."""
    second = sum if survive == "2-clusters" else lambda loads: max(loads, default=0)
    sizes = [(sum(loads), second(loads)) for loads in node_loads(code, nodes)]
    return max(cluster + more for (cluster, _), (_, more) in permutations(sizes, 2))
