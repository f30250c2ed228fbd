"""The shard format, and the parser of records under it."""

from contextlib import suppress

import msgspec
import pytest
import xxhash
from hypothesis import given
from hypothesis import strategies as st

from decastore_protocol.api import buckets as bucket_api
from decastore_protocol.api import catalog as catalog_api
from decastore_protocol.api import coordinator as coordinator_api
from decastore_protocol.api import maintenance as maintenance_api
from decastore_protocol.api import node as node_api
from decastore_protocol.api import repair as repair_api
from decastore_protocol.errors import CorruptData, UnknownFormat
from decastore_protocol.formats.encoding import decode, encode
from decastore_protocol.formats.envelope import PREFIX_BYTES
from decastore_protocol.formats.shard import (
    ShardHeader,
    StripeName,
    chunk_checksum,
    decode_head,
    encode_head,
    head_size,
)
from decastore_protocol.net.transport import Call
from tests.support.shards import stripe

HEADER = ShardHeader(stripe(), (0, 3), "w")
HEAD = encode_head(HEADER)
MESSAGES = [
    kind
    for api in (bucket_api, catalog_api, coordinator_api, node_api, repair_api, maintenance_api)
    for call in vars(api).values()
    if isinstance(call, Call)
    for kind in (call.question, call.answer)
]


def resealed(head):
    return bytes(head[:-16]) + xxhash.xxh3_128_digest(head[:-16])


def test_a_head_reads_back_with_or_without_chunks_after_it():
    assert decode_head(HEAD) == decode_head(HEAD + b"chunks") == HEADER
    assert head_size(HEAD[:PREFIX_BYTES]) == len(HEAD)
    assert HEAD.startswith(b"DECASHRD\0\1\0\0")


def test_every_cut_and_every_flipped_byte_is_noticed():
    for offset in range(len(HEAD)):
        flipped = bytearray(HEAD)
        flipped[offset] ^= 1
        for damaged in (HEAD[:offset], flipped):
            with pytest.raises(CorruptData):
                decode_head(damaged)


def test_a_later_version_is_refused_by_name():
    with pytest.raises(UnknownFormat, match="version 7"):
        decode_head(resealed(HEAD[:9] + b"\7" + HEAD[10:]))


def test_a_checksum_covers_the_place_of_a_chunk():
    names = [StripeName(v * 32, p, s) for v in "ab" for p in (0, 1) for s in (0, 1)]
    assert len({chunk_checksum(name, p, [b"same"]) for name in names for p in (0, 1)}) == 16
    assert chunk_checksum(names[0], 0, [b"sa", b"me"]) == chunk_checksum(names[0], 0, [b"same"])


@given(st.dictionaries(st.integers(PREFIX_BYTES, len(HEAD) - 17), st.integers(0, 255), max_size=4))
def test_a_header_with_a_good_checksum_is_valid_or_refused(changes):
    head = bytearray(HEAD)
    for offset, value in changes.items():
        head[offset] = value
    with suppress(CorruptData):
        header = decode_head(resealed(head))
        assert StripeName.parse(str(header.stripe.name)) == header.stripe.name
        assert decode_head(encode_head(header)) == header
        assert 0 < header.chunks_bytes <= 64 * 2**20


values = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.text() | st.binary(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=5,
)


@given(st.sampled_from(MESSAGES), st.data())
def test_any_message_is_valid_or_refused(kind, data):
    fields = st.fixed_dictionaries({}, optional=dict.fromkeys(kind.__struct_fields__, values))
    with suppress(CorruptData):
        record = decode(data.draw(st.binary() | fields.map(msgspec.msgpack.encode)), kind)
        assert decode(encode(record), kind) == record


@pytest.mark.parametrize(
    "data",
    [b"\x81\xa1x" * 300_000, b"\x81\xa9positions" + b"\x91" * 900_000, b"\xdf\xff\xff\xff\xff"],
    ids=["maps", "lists", "length"],
)
def test_deep_nesting_and_false_lengths_are_refused(data):
    with pytest.raises(CorruptData):
        decode(data, node_api.Held)
