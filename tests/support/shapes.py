"""What the tests of outages, reshapes and margins have in common."""

from decastore.backend import Backend
from decastore_protocol.api import buckets as bucket_api
from decastore_protocol.api.coordinator import CommitUpload
from decastore_protocol.api.encryption import ADD_SALTED_PART, AddSaltedPart, SaltedPart
from decastore_protocol.runtime import ids
from tests.support.grid import SMALL_BYTES, STRIPE_BYTES

SIZES = (0, 1, SMALL_BYTES - 1, SMALL_BYTES, STRIPE_BYTES, 3 * STRIPE_BYTES + 7)
THREE = ("green", "blue", "yellow")


async def descriptions(grid):
    """All that a user can see of each object, apart from how it is stored."""
    found = {}
    async for listed in grid.client.list():
        info = await grid.client.stat(listed.key)
        found[listed.key] = (listed, info.version, info.modified, info.size, info.metadata)
    return found


async def profiles(grid):
    return {(await grid.client.stat(each.key)).profile async for each in grid.client.list()}


def blobs_on_disk(grid):
    running = (node for node in grid.nodes.values() if node.running)
    return {path.name[:32] for node in running for path in node.shard_files()}


async def blobs_in_use(grid):
    backend = Backend(grid.client)
    opened = [await backend.open("default", each.key) async for each in grid.client.list()]
    return {blob for each in opened for blob in each.manifest.blobs}


async def lose(grid, *names):
    """Stops nodes, and lets the coordinator find out."""
    await grid.stop(*names)
    await grid.client.status()


async def add_cluster(grid, cluster, nodes=3):
    for number in range(nodes):
        await grid.add(f"{cluster}-{number + 1}", cluster)


async def store_parts(grid, key, pieces):
    """Opens a multipart upload with these parts. Returns the arguments of Backend.complete."""
    backend = Backend(grid.client)
    name = bucket_api.MultipartName("default", key, ids.random_hex(16))
    await backend.call(bucket_api.CREATE_BUCKET, bucket_api.CreateBucket("default"))
    await backend.begin_multipart(bucket_api.Multipart("default", key, name.version))
    parts = []
    for number, piece in enumerate(pieces, 1):
        part, last, salt = await backend.write_part(await backend.begin_part(name), piece)
        parts.append(SaltedPart(number, part, "etag", {}, salt=salt))
        await backend.call(ADD_SALTED_PART, AddSaltedPart(name.version, parts[-1], last))
    return name, CommitUpload(name.version, tuple(each.part for each in parts), None), parts
