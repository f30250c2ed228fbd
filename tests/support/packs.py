"""Puts packs into a grid, and looks at what its disks and its catalog then hold."""

from decastore._bulk.copier import Copy, copy_objects
from decastore._bulk.listing import list_manifests
from decastore._bulk.reader import read_small
from decastore._bulk.writer import SmallObject, put_small
from decastore._data.object_reader import ObjectReader
from tests.support.grid import payload


def small_objects(count, prefix="small/"):
    return {f"{prefix}{n:03}": payload(200 + 137 * n % 3000, prefix) for n in range(count)}


async def stream_of(items):
    for item in items:
        yield item


async def put_packed(grid, objects, bucket="default"):
    small = stream_of(SmallObject(bucket, key, data) for key, data in objects.items())
    async for _, outcome in put_small(grid.client._session, small):
        if isinstance(outcome, Exception):
            raise outcome
    return objects


async def read_all(grid):
    session = grid.client._session
    outcomes = read_small(session, list_manifests(session, "default", ""))
    return {opened.manifest.key: data async for opened, data in outcomes}


async def copy(grid, source, key, *, move=False):
    session = grid.client._session
    manifest = (await ObjectReader.open(session, "default", source)).manifest
    asked = stream_of([Copy(manifest, "default", key)])
    [(_, outcome)] = [each async for each in copy_objects(session, asked, move=move)]
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def blobs_on(grid):
    return {path.name[:32] for node in grid.nodes.values() for path in node.shard_files()}


def bytes_on_disks(grid):
    return b"".join(path.read_bytes() for path in grid.root.glob("nodes/**/*") if path.is_file())


async def rows(grid, table):
    return [name async for name, _ in grid.state.catalog.walk(table)]
