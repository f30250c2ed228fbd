"""The loss model, against cases that can be worked by hand."""

from itertools import combinations

import pytest

from decastore_coding.planning import schemes
from decastore_coding.planning.durability import Site, tolerated_clusters, yearly_loss

DAY_S, DAY = 86400, 1 / 365.25
SITE = {"node_bytes": 0, "node_replacement_s": DAY_S, "cluster_replacement_s": DAY_S}


def test_two_copies_are_lost_when_one_dies_while_the_other_is_down():
    site = Site(2, 1, node_failures=0.01, cluster_failures=0.0, **SITE)
    assert yearly_loss(schemes.replication(2), site) == pytest.approx(2 * 0.01**2 * DAY, rel=1e-3)


def test_the_leanest_reed_solomon_is_lost_with_a_cluster_and_anything_else():
    site = Site(4, 3, node_failures=0.02, cluster_failures=0.01, **SITE)
    by_hand = 4 * 0.01 * DAY * (3 * 0.01 + 2 * 9 * 0.02)
    assert yearly_loss(schemes.reed_solomon(4, 3, 9), site) == pytest.approx(by_hand, rel=1e-2)
    assert yearly_loss(schemes.reed_solomon(4, 3, 8), site) < by_hand / 10


def test_what_the_other_schemes_survive():
    lrc = schemes.locally_repairable(4, 3, 1)
    assert (lrc.overhead, tolerated_clusters(lrc)) == (1.5, 1)
    assert lrc.loses([0, 1, 2]) and not lrc.loses([0, 1, 4, 8])
    assert tolerated_clusters(schemes.reed_solomon(4, 3, 6)) == 2


@pytest.mark.parametrize(
    "scheme",
    [
        *(schemes.reed_solomon(4, 3, k) for k in (9, 8, 6)),
        *(schemes.locally_repairable(4, 3, parities) for parities in (0, 1, 3)),
        schemes.replication(3),
    ],
    ids=lambda scheme: scheme.name,
)
def test_what_survives_after_a_cluster_agrees_with_trying_every_loss(scheme):
    cluster = [node for node, home in enumerate(scheme.homes) if home == 0]
    others = [node for node, home in enumerate(scheme.homes) if home != 0]

    def some_are_fatal(count):
        return any(scheme.loses([*cluster, *more]) for more in combinations(others, count))

    assert not some_are_fatal(scheme.nodes_after_cluster)
    assert some_are_fatal(scheme.nodes_after_cluster + 1)
    assert scheme.tolerated_clusters == tolerated_clusters(scheme)
