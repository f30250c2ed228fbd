"""Evening out how many single chunks each node holds, with no regard to what is survived.

Nodes are numbered across all clusters, and `receivers[c]` are those that may be given chunks of
color c. No function here changes what another node holds.
"""

from collections import Counter
from collections.abc import Sequence

Holders = tuple[int, ...]
"""The node of each position."""
Receivers = Sequence[Sequence[int]]

NOWHERE = -1


def filled(layout: Holders, colors: Sequence[int], receivers: Receivers) -> Holders:
    """Gives each chunk that is NOWHERE to the emptiest node of its cluster."""
    holders, loads = list(layout), Counter(layout)
    for position, node in enumerate(layout):
        if node == NOWHERE:
            holders[position] = min(receivers[colors[position]], key=loads.__getitem__)
            loads[holders[position]] += 1
    return tuple(holders)


def evened(layout: Holders, receivers: Receivers) -> Holders:
    """Moves chunks from the fullest node of a cluster to the emptiest, until they differ by one."""
    holders, loads = list(layout), Counter(layout)
    for cluster in filter(None, receivers):
        while True:
            source, target = (pick(cluster, key=loads.__getitem__) for pick in (max, min))
            if loads[source] - loads[target] <= 1:
                break
            holders[holders.index(source)] = target
            loads[source] -= 1
            loads[target] += 1
    return tuple(holders)


def halved(layout: Holders, receivers: Receivers) -> Holders:
    """Gives each empty node half of what the fullest in its cluster holds.

    Losing either half is no worse than losing the whole, so this never costs a margin.
    """
    for cluster in receivers:
        for node in cluster:
            if node not in layout:
                layout = evened(layout, [(max(cluster, key=layout.count), node)])
    return layout
