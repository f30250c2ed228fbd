"""Shards made by hand, and damage done to those on disk."""

import os

from decastore_protocol.formats.records import Profile
from decastore_protocol.formats.shard import StripeHeader, StripeName, chunk_checksum

STORE = "5" * 32
PROFILE = Profile((2, 1, 2, 1), ("red", "blue"), bytes([0, 0, 1, 0]), 8)
CHUNKS = [bytes([n]) * 8 for n in range(4)]


def stripe(number=0, version="ab" * 16, store=STORE):
    name = StripeName(version, 0, number)
    table = b"".join(chunk_checksum(name, p, [chunk]) for p, chunk in enumerate(CHUNKS))
    return StripeHeader(store, "default", "key", name, PROFILE, 8, table)


def flip(path, offset):
    """Rot: one byte changes, and the size and the time do not."""
    before, data = path.stat(), bytearray(path.read_bytes())
    data[offset] ^= 0x40
    path.write_bytes(data)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
