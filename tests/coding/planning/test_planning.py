"""The loss model, against cases that can be worked by hand."""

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
