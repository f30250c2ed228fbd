"""How many more nodes or clusters a stripe can lose, in the worst case.

Two cheap lower bounds give a number of groups whose loss is certainly survived. From there, every
way to lose one group more is tried with the decoder, until one is fatal or the trials run out. Sets
of positions are bit masks, so losing two groups is `a | b`, and its size is `bit_count()`.
"""

from collections.abc import Sequence
from functools import lru_cache
from math import comb

from decastore_coding.codes import Code, ProductCode
from decastore_coding.decoding.schedule import lines_of
from decastore_coding.masks import mask_of

MAX_CACHED_ANSWERS = 4096
MAX_TRIALS = 100_000  # loss patterns tried on a stripe of up to TRIAL_POSITIONS chunks
TRIAL_POSITIONS = 512  # each further this many make a trial count once more


def tolerated_losses(
    code: Code, groups: Sequence[frozenset[int]], missing: frozenset[int] = frozenset()
) -> int:
    """The largest t such that `missing` and any t of the groups, all lost, still decode.

    A group is the positions on one node or in one cluster. The answer is -1 if `missing` alone
    does not decode. Where proving more would take over MAX_TRIALS patterns, the answer is the
    most that was proven: it may be too low, and is never too high.
    """
    return _tolerated(code, tuple(groups), missing)


def nodes_after_cluster(
    code: Code,
    clusters: Sequence[frozenset[int]],
    nodes: Sequence[frozenset[int]],
    missing: frozenset[int] = frozenset(),
) -> int:
    """How many nodes can be lost on top of `missing` and any one cluster, whichever they are.

    The answer is -1 if the loss of some cluster is fatal by itself.
    """
    fewest = len(nodes)
    for cluster in clusters:
        fewest = min(fewest, tolerated_losses(code, nodes, missing | cluster))
        if fewest < 0:
            break
    return fewest


@lru_cache(MAX_CACHED_ANSWERS)
def _tolerated(code: Code, groups: tuple[frozenset[int], ...], missing: frozenset[int]) -> int:
    lost = mask_of(missing, code.length)
    masks = [mask_of(group, code.length) & ~lost for group in groups]
    if code.peel(lost):
        return -1
    masks = sorted(filter(None, masks), key=int.bit_count, reverse=True)
    everything = lost
    for mask in masks:
        everything |= mask
    if not code.peel(everything):
        return len(groups)
    proven = _distance_bound(code, masks, lost)
    if isinstance(code, ProductCode):
        proven = max(proven, _compact_bound(code, masks, lost))
    trials_left = MAX_TRIALS // (1 + code.length // TRIAL_POSITIONS)
    while True:
        trials_left -= comb(len(masks), proven + 1)
        if trials_left < 0 or _some_loss_is_fatal(code, masks, lost, proven + 1):
            return proven
        proven += 1


def _distance_bound(code: Code, masks: Sequence[int], lost: int) -> int:
    """A number of groups that can be lost because even the largest are too small to be fatal.

    `masks` is sorted largest first. For 12,10x12,10 the smallest stopping set has 9 chunks, so with
    nothing lost any 8 are safe. Groups of 4 chunks then give a bound of 2.
    """
    room = code.distance - 1 - _most_in_a_stopping_set(code, lost)
    for count, mask in enumerate(masks):
        room -= mask.bit_count()
        if room < 0:
            return count
    return len(masks)


def _most_in_a_stopping_set(code: Code, lost: int) -> int:
    """A bound m such that any stopping set has at least distance - m positions outside `lost`.

    A stopping set spans more rows than a column can fill, and has in each more cells than a
    row can fill. At worst those are the rows that have lost most. Likewise for columns.
    """
    if not isinstance(code, ProductCode):
        return lost.bit_count()
    lines, bounds = lines_of(code), []
    rows, columns = lines[: code.n1], lines[code.n1 :]
    for along, across in ((rows, columns), (columns, rows)):
        counts = sorted(min((line.cells & lost).bit_count(), line.spare + 1) for line in along)
        bounds.append(sum(counts[-(across[0].spare + 1) :]))
    return min(bounds)


def _compact_bound(code: ProductCode, masks: Sequence[int], lost: int) -> int:
    """A number of groups that can be lost because they touch too few super-symbols to be fatal.

    A stopping set needs a cycle in the compact graph, and the shortest cycle has four
    super-symbols, so damage to any three is safe. A group touches a super-symbol if their masks
    overlap. If `lost` touches one and each group one more, the bound is 2.
    """
    symbols = [mask_of(symbol, code.length) for symbol in code.super_symbols]
    touched = sorted(sum(1 for s in symbols if s & mask and not s & lost) for mask in masks)
    room, count = 3 - sum(1 for symbol in symbols if symbol & lost), 0
    while touched and touched[-1] <= room:
        room -= touched.pop()
        count += 1
    return count


def _some_loss_is_fatal(code: Code, masks: Sequence[int], lost: int, count: int) -> bool:
    """Whether losing some `count` of the masks on top of `lost` leaves a stopping set.

    The search is depth first. The masks are sorted largest first, so a branch ends as soon as even
    `left` more masks of the current size could not add up to `distance` erasures.
    """
    partial = [(lost, 0, count)]
    while partial:
        erased, start, left = partial.pop()
        for index in range(start, len(masks) - left + 1):
            if erased.bit_count() + left * masks[index].bit_count() < code.distance:
                break
            if left > 1:
                partial.append((erased | masks[index], index + 1, left - 1))
            elif code.peel(erased | masks[index]):
                return True
    return False
