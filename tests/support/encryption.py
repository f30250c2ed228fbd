"""What the tests of encryption have in common."""

import sqlite3
from contextlib import closing

from msgspec.structs import replace

from decastore.backend import Backend
from decastore_node.seal_table import _inflate
from decastore_protocol.api import buckets
from tests.support.packs import bytes_on_disks

SECRET = "ROSEBUD"
"""It is in every name, value and content that no node may be able to read."""


def secret_bytes(size_bytes, seed=0):
    line = f"{SECRET} {seed} {size_bytes}\n".encode()
    return (line * (size_bytes // len(line) + 1))[:size_bytes]


def is_readable_on_nodes(grid):
    """Looks in every file, and in the rows of seals.sqlite, which are deflated."""
    held = [bytes_on_disks(grid), *(str(p).encode() for p in grid.root.glob("nodes/**/*"))]
    for path in grid.root.glob("nodes/*/seals.sqlite"):
        with closing(sqlite3.connect(path)) as table:
            held += [_inflate(row[0]) for row in table.execute("SELECT record FROM seals")]
    return any(SECRET.encode() in each for each in held)


async def change_rules(grid, bucket, **rules):
    backend = Backend(grid.client)
    await backend.call(buckets.CREATE_BUCKET, buckets.CreateBucket(bucket))
    await backend.settings.change(bucket, lambda s: replace(s, rules=replace(s.rules, **rules)))
