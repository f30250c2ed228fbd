"""python -m tests.formats.make_fixture vN: a tiny store in today's formats, to keep for good."""

import asyncio
import hashlib
import sys
import tarfile
import tempfile
from pathlib import Path

from msgspec.structs import replace

from decastore._bulk.copier import Copy, copy_objects
from decastore.backend import Backend
from decastore_coordinator.catalog.schema import MEMBERS
from tests.formats.contents import (
    HISTORY,
    METADATA,
    OBJECTS,
    OUTAGE,
    PACKED,
    RETENTION,
    RULE,
    SETTINGS,
)
from tests.support.grid import running_grid
from tests.support.packs import put_packed, stream_of

NOWHERE = "http://127.0.0.1:0"


async def fill(root):
    async with running_grid(root, 1, **SETTINGS) as grid:
        client = grid.client
        for key in ("overwritten", "deleted"):
            await client.put(key, b"an earlier version")
        await client.delete("deleted")
        for key, data in OBJECTS.items():
            await client.put(key, data, metadata=METADATA)
        attributes = {"etag": hashlib.md5(b"s3").hexdigest(), "content-type": "text/plain"}
        await Backend(client).put(
            "other", "from-s3", b"s3", metadata={}, attributes=lambda: attributes, require_full=True
        )
        # Objects that have been rewritten, one that has not, and the garbage that is left.
        await grid.add("green-1", "green")
        await client.reshape(clusters=("red", "blue", "green"), code="6,4x6,4")
        async with grid.without("green"):
            await client.put("put during an outage", OUTAGE, bucket="other")
        await client.put("empty", b"", metadata=METADATA)
        await put_packed(grid, PACKED | {"deleted": b"from the pack"}, bucket="packed")
        await client.delete("deleted", bucket="packed")
        outage = await Backend(client).open("other", "put during an outage")
        copies = stream_of([Copy(outage.manifest, "packed", "copy")])
        assert [info.size async for _, info in copy_objects(client._session, copies)] == [200]
        await client.put("k", HISTORY[2], bucket="kept")
        await client.configure_bucket("kept", lock=True, encrypt=True, lifecycle=[RULE])
        await client.put("k", HISTORY[1], bucket="kept")
        await client.set_retention("k", RETENTION, bucket="kept")
        await client.set_legal_hold("k", True, bucket="kept")
        await client.delete("k", bucket="kept")
        await grid.state.registry.exchange()
        for path in grid.nodes["red-1"].shard_files():
            path.unlink()
        await client.scrub()
        await client.create_token("reader", "read-only")
        await client.create_access_key(bucket="other")
        await grid.stop(*grid.nodes)
        async for node_id, member in grid.state.catalog.walk(MEMBERS):
            await grid.state.catalog.put(
                MEMBERS, node_id, replace(member, url=NOWHERE, external_url=NOWHERE)
            )
        await client.backup_catalog(root / "catalog.backup")
    (root / "catalog.reserve").unlink()


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


with tempfile.TemporaryDirectory() as folder:
    asyncio.run(fill(Path(folder)))
    with tarfile.open(Path(__file__).with_name(f"{sys.argv[1]}.tar.gz"), "x:gz") as archive:
        archive.add(folder, ".", filter=anonymous)
