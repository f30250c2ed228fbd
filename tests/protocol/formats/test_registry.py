"""Copies of the registry agree, in whatever order they meet."""

from hypothesis import given
from hypothesis import strategies as st

from decastore_protocol.formats import registry
from decastore_protocol.formats.encoding import encode
from decastore_protocol.formats.registry import MemberEntry, Registry
from decastore_protocol.limits import MAX_REQUEST_BYTES

STORE = "5" * 32
few = st.integers(0, 3)
entries = st.builds(
    MemberEntry,
    revision=few,
    name=st.sampled_from(["red-1", "red-2"]),
    cluster=st.just("red"),
    url=st.just("http://a"),
    external_url=st.just("http://a"),
    role=st.sampled_from(["active", "drained"]),
    replaced=st.booleans(),
)
registries = st.builds(
    Registry,
    store=st.just(STORE),
    members=st.dictionaries(few.map("{:016x}".format), entries),
    revoked=st.dictionaries(few.map("{:032x}".format), few),
    checkpoint=few,
)


@given(registries, registries, registries)
def test_merging_depends_on_neither_order_nor_repeats(a, b, c):
    assert a.merged(b) == b.merged(a)
    assert a.merged(b).merged(c) == a.merged(b.merged(c))
    assert a.merged(b).merged(b) == a.merged(b)
    assert a.merged(b).members.keys() == a.members.keys() | b.members.keys()


def test_only_the_oldest_revocations_give_way_and_the_rest_fit_in_a_request():
    many = {f"{n:032x}": n for n in range(registry.MAX_REVOCATIONS + 2)}
    merged = Registry(STORE).merged(Registry(STORE, revoked=many))
    assert sorted(merged.revoked.values()) == list(range(2, len(many)))
    assert len(encode(merged)) < MAX_REQUEST_BYTES / 2
