"""Encrypted objects, through every path that reads, writes or moves them."""

import pytest

from decastore import Client, WriteRefused
from decastore.backend import Backend
from decastore_protocol.api import buckets
from decastore_protocol.api import coordinator as api
from decastore_protocol.api.encryption import BEGIN_PUT, UNWRAP_KEYS
from decastore_protocol.api.repair import CLAIM
from decastore_protocol.errors import InvalidRequest, NeedsUpgrade, UnknownFormat, UnknownRoute
from decastore_protocol.formats.encryption import FRAME_BYTES
from decastore_protocol.formats.records import SegmentName
from decastore_protocol.limits import PACK_BELOW_BYTES
from tests.support.encryption import (
    SECRET,
    change_rules,
    is_readable_on_nodes,
    secret_bytes,
)
from tests.support.grid import STRIPE_BYTES, TOKEN, held_at, intercept, running_grid
from tests.support.packs import read_all
from tests.support.recovery import lose_catalog
from tests.support.shapes import THREE, lose, store_parts

pytestmark = pytest.mark.usefixtures("quick_recovery")


@pytest.fixture
async def grid(tmp_path):
    async with running_grid(tmp_path / "store", 1) as grid:
        yield grid


@pytest.fixture
async def encrypted(tmp_path):
    async with running_grid(tmp_path / "store", 1, encrypt=True) as grid:
        yield grid


async def no_such_route(request, real):
    raise UnknownRoute(UnknownRoute.MESSAGE_START)


async def fill(grid):
    """Objects that were put alone, in a pack, in parts, as a copy and by a move."""
    client, metadata = grid.client, {SECRET: SECRET}
    alone = {f"{SECRET}/{n}": secret_bytes(n) for n in (0, 1, FRAME_BYTES, 3 * STRIPE_BYTES)}
    for key, data in alone.items():
        stored = await client.put(key, data, metadata=metadata)
        assert (stored.size, stored.encrypted) == (len(data), True)
    packed = {f"{SECRET}/p{n}": secret_bytes(700 * n) for n in range(6)}
    assert not (await client.put_many(packed, metadata=metadata)).failed
    pieces = [secret_bytes(FRAME_BYTES), secret_bytes(STRIPE_BYTES), secret_bytes(5)]
    await Backend(client).complete(*await store_parts(grid, f"{SECRET}/parts", pieces))
    await client.copy(f"{SECRET}/parts", f"{SECRET}/copy")
    await client.move(f"{SECRET}/p1", f"{SECRET}/moved")
    await client.delete(f"{SECRET}/p2")
    await client.delete(f"{SECRET}/1")
    objects = alone | packed | {f"{SECRET}/{k}": b"".join(pieces) for k in ("parts", "copy")}
    objects[f"{SECRET}/moved"] = objects.pop(f"{SECRET}/p1")
    return {key: data for key, data in objects.items() if key[-2:] not in ("p2", "/1")}


async def check(grid, objects):
    await grid.assert_reads(objects)
    assert await read_all(grid) == objects
    sizes = {key: len(data) for key, data in objects.items()}
    assert {each.key: each.size async for each in grid.client.list()} == sizes
    assert not is_readable_on_nodes(grid)


async def test_nodes_can_read_nothing_and_the_catalog_is_rebuilt_from_them(encrypted):
    client, objects = encrypted.client, await fill(encrypted)
    await change_rules(encrypted, SECRET, versioning="enabled")
    await client.put(SECRET, secret_bytes(99), bucket=SECRET)
    await client.delete(SECRET, bucket=SECRET)
    await check(encrypted, objects)
    whole = objects[f"{SECRET}/parts"]
    for start, length in ((0, 1), (FRAME_BYTES - 1, 2), (70_000, 10**6), (len(whole) - 1, 1)):
        found = await client.get(f"{SECRET}/parts", offset=start, length=length)
        assert found == whole[start : start + length]
    before = {key: await client.stat(key) for key in objects}
    assert all(info.encrypted for info in before.values())

    await encrypted.stop("red")
    await lose_catalog(encrypted)
    assert not (await client.rebuild_catalog()).incomplete
    assert {key: await client.stat(key) for key in objects} == before
    await check(encrypted, objects)
    assert [each async for each in client.list(bucket=SECRET)] == []


@pytest.mark.parametrize("repairer", ["reads", "crossing", "first release"])
async def test_a_repair_needs_no_key_and_writes_no_name(encrypted, repairer):
    objects = await fill(encrypted)
    if repairer == "first release":
        intercept(encrypted.routes, CLAIM.path, no_such_route)
    undo = intercept(encrypted.routes, UNWRAP_KEYS.path, no_such_route)
    await encrypted.wipe("red")
    await encrypted.client.repair(minimize="crossing" if repairer == "crossing" else "reads")
    assert not (await encrypted.client.scrub()).findings
    undo()
    await encrypted.stop("blue")
    await check(encrypted, objects)


async def test_packing_reshaping_and_gc_need_no_key(encrypted):
    client, objects = encrypted.client, await fill(encrypted)
    objects[SECRET] = secret_bytes(PACK_BELOW_BYTES - 1)  # Its ciphertext is over the limit.
    await client.put(SECRET, objects[SECRET])
    undo = intercept(encrypted.routes, UNWRAP_KEYS.path, no_such_route)
    assert (await client.pack()).objects_packed
    assert (await client.stat(SECRET)).packed
    await client.put(f"{SECRET}/large", large := secret_bytes(PACK_BELOW_BYTES))
    assert (await client.reshape(clusters=THREE)).objects
    await client.gc(grace=0)
    undo()
    await lose_catalog(encrypted)
    await client.rebuild_catalog()
    await check(encrypted, objects | {f"{SECRET}/large": large})


async def test_what_an_outage_overtakes_is_stored_again_as_the_same_ciphertext(encrypted):
    data = secret_bytes(2 * STRIPE_BYTES)
    upload = await store_parts(encrypted, f"{SECRET}/parts", [data, data])
    assert upload[2][0].salt != upload[2][1].salt
    put, go_on = await held_at(encrypted, api.OFFER_UPLOAD, encrypted.client.put(SECRET, data))
    await lose(encrypted, "red")
    go_on()
    assert ((await put).survives, (await put).size) == ("cluster", len(data))
    assert (await Backend(encrypted.client).complete(*upload)).survives == "cluster"
    await check(encrypted, {SECRET: data, f"{SECRET}/parts": 2 * data})


async def test_single_objects_and_a_buckets_default(grid):
    client, data, done = grid.client, secret_bytes(STRIPE_BYTES), []
    await client.put("plain", b"plain")
    assert (await client.store_key()).fingerprint is None
    await client.put(SECRET, data, encrypt=True, progress=lambda *both: done.append(both))
    assert done[-1] == (len(data), len(data))
    await client.put_many({f"{SECRET}{n}": data[:n] for n in (50, 60)}, encrypt=True)
    await change_rules(grid, "vault", encrypt=True)
    await client.put_many({f"{SECRET}{n}": data[:n] for n in (50, 60)}, bucket="vault")
    assert (await client.put(SECRET, data, bucket="vault")).encrypted
    assert not (await client.stat("plain")).encrypted
    assert (await client.move("plain", "moved", to_bucket="vault")).encrypted
    assert await client.get("moved", bucket="vault") == b"plain"
    assert (await client.usage(bucket="vault")).size == len(data) + 115
    assert not is_readable_on_nodes(grid)
    await client.put(SECRET, data)
    assert is_readable_on_nodes(grid)


async def test_a_put_that_began_in_the_clear_is_refused_once_encryption_is_required(grid):
    put, go_on = await held_at(grid, api.OFFER_UPLOAD, grid.client.put("k", b"v"))
    await change_rules(grid, "default", encrypt=True)
    go_on()
    with pytest.raises(WriteRefused, match="only encrypted"):
        await put


async def test_the_first_releases_routes_neither_give_ciphertext_nor_take_plaintext(encrypted):
    call, data = Backend(encrypted.client).call, secret_bytes(5000)
    version = (await encrypted.client.put("k", data)).version
    opened = await call(api.OPEN_OBJECT, api.OpenObject("default", "k", 0))
    [part] = opened.manifest.parts
    assert (part.size_bytes, opened.location) == (len(data), None)
    name, commit, _ = await store_parts(encrypted, "m", [data])
    for route, question in (
        (api.LOCATE, SegmentName(version, part.number, 0)),
        (api.BEGIN_UPLOAD, api.BeginUpload("default", "k")),
        (buckets.BEGIN_MULTIPART, buckets.Multipart("default", "k", "b" * 32)),
        (buckets.BEGIN_PART, name),
        (buckets.LIST_PARTS, buckets.ListParts(name)),
    ):
        with pytest.raises(UnknownFormat, match=r"crypt.*Upgrade decastore"):
            await call(route, question)
    with pytest.raises(InvalidRequest, match="is encrypted"):
        await call(api.COMMIT_UPLOAD, commit)


async def test_encryption_needs_format_2(tmp_path):
    async with running_grid(tmp_path, 1, form=1) as grid, Client(grid.url, TOKEN) as client:
        with pytest.raises(NeedsUpgrade):
            await client.put("k", b"v", encrypt=True)
        undo = intercept(grid.routes, BEGIN_PUT.path, no_such_route)
        with pytest.raises(NeedsUpgrade):
            await client.put("k", b"v", encrypt=True)
        undo()
        assert not grid.files()
        await client.upgrade()
        assert (await client.put("k", b"v", encrypt=True)).encrypted
