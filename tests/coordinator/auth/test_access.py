"""Every route, with no credential, a wrong one, a weak one, and nonsense for a body."""

import importlib
import pkgutil
import random

import aiohttp
import msgspec
import pytest

import decastore_protocol
from decastore import AccessDenied, Client, Conflict, NotFound
from decastore_protocol.api import catalog as catalog_api
from decastore_protocol.api import coordinator as api
from decastore_protocol.api import node as node_api
from decastore_protocol.api.combining import COMBINE_NEEDS
from decastore_protocol.api.heartbeats import REPORT_NODE
from decastore_protocol.formats.encoding import encode
from decastore_protocol.formats.registry import MERGE_REGISTRY
from decastore_protocol.formats.shard import decode_head
from decastore_protocol.grants import ANY_VERSION, Operation
from decastore_protocol.net.body import Body
from decastore_protocol.net.routes import LIVENESS, Request
from decastore_protocol.net.transport import Call, bearer
from tests.support.grid import SECRET, STRIPE_BYTES, TOKEN, intercept

CALLS = {
    call.path: call
    for found in pkgutil.walk_packages(decastore_protocol.__path__, "decastore_protocol.")
    for module in [importlib.import_module(found.name)]
    for call in vars(module).values()
    if isinstance(call, Call)
}
P = api.Permission
NEEDS = {path: call.needs for path, call in CALLS.items()} | {
    node_api.READ_PATH: Operation.READ,
    node_api.WRITE_PATH: Operation.WRITE,
    node_api.COMBINE_PATH: COMBINE_NEEDS,
    catalog_api.BACKUP_PATH: P.ADMIN,
    "/metrics": P.METRICS,
    "/": P.VIEW,
    "/dashboard.json": P.VIEW,
}
ODD_VALUES = [
    None,
    True,
    -1,
    0,
    1,
    2**40,
    2**63,
    1e300,
    float("nan"),
    "",
    "x" * 70,
    "\0/",
    b"",
    [],
    {},
]


@pytest.fixture
async def http():
    async with aiohttp.ClientSession() as session:
        yield session


async def status_of(http, method, url, headers, body=b""):
    async with http.request(method, url, headers=headers, data=body) as response:
        return response.status


async def test_every_route_refuses_no_credential_a_wrong_one_and_a_weak_one(grid, http):
    looking = P.READ | P.VIEW | P.METRICS
    tokens = {
        await grid.client.create_token("reader", "read-only"): looking,
        await grid.client.create_token("writer", "read-write"): looking | P.WRITE,
        await grid.client.create_token("boss", "admin"): ~P.HEARTBEAT,
        SECRET.heartbeat_token: P.HEARTBEAT,
        SECRET.metrics_token: P.METRICS,
        grid.state.signer.ticket().token: P.VIEW,
        grid.state.signer.grant(~Operation.VIEW, ANY_VERSION): P(0),
    }
    kinds = [*Operation, COMBINE_NEEDS]
    grants = {grid.state.signer.grant(each, ANY_VERSION): each for each in kinds}
    grants |= {TOKEN: Operation(0), SECRET.metrics_token: P.METRICS}
    node = grid.nodes["red-1"]
    for server, routes, credentials in ((grid, grid.routes, tokens), (node, node.routes, grants)):
        assert len(routes) > 10
        wrong = dict.fromkeys(["", "wrong", "reader." + "0" * 64, TOKEN[:-1], "\xe9"], P(0))
        for method, path in set(routes) - {LIVENESS}:
            for credential, allows in (credentials | wrong).items():
                headers = (bearer(credential) if credential else {}) | {
                    node_api.NODE_HEADER: node.id
                }
                status = await status_of(http, method, server.url + path, headers)
                allowed = type(allows) is type(NEEDS[path]) and NEEDS[path] in allows
                assert (status not in (401, 403)) == allowed, (path, allows)


async def test_a_reader_can_do_nothing_with_its_grant_but_read_that_object(grid, http):
    await grid.client.put("other", bytes(STRIPE_BYTES))
    node = grid.nodes["red-1"]
    [other] = node.shard_files()
    await grid.client.put("k", bytes(STRIPE_BYTES))
    [own] = set(node.shard_files()) - {other}
    before = grid.files()
    async with Client(grid.url, await grid.client.create_token("reader", "read-only")) as reader:
        call = reader._session.coordinators.call
        location = (await call(api.OPEN_OBJECT, api.OpenObject("default", "k", 0))).location
        segment = location.segment
        await call(
            api.REPORT_DAMAGE, api.Damage(segment.name, segment.placement, 0, tuple(range(144)))
        )
    assert (await grid.client.status()).health == "healthy"
    header, headers = decode_head(own.read_bytes()), node_api.node_headers(node.id, location.grant)
    for path, body, status in (
        (node_api.READ_PATH, encode(node_api.ReadChunks(header.stripe.name, ())), 200),
        (
            node_api.READ_PATH,
            encode(node_api.ReadChunks(decode_head(other.read_bytes()).stripe.name, ())),
            403,
        ),
        (node_api.WRITE_PATH, own.read_bytes(), 403),
        (
            node_api.DELETE.path,
            encode(node_api.DeleteChunks(header.stripe.name, header.write_id)),
            403,
        ),
    ):
        assert await status_of(http, "POST", node.url + path, headers, body) == status
    assert grid.files() == before


async def test_a_token_works_until_it_is_revoked_and_is_not_stored(grid):
    token = await grid.client.create_token("App", "read-write")
    with pytest.raises(Conflict):
        await grid.client.create_token("app", "admin")
    assert [(each.name, each.role) for each in await grid.client.tokens()] == [
        ("app", "read-write")
    ]
    assert not any(token[4:].encode() in path.read_bytes() for path in grid.root.glob("catalog.*"))
    async with Client(grid.url, token) as app:
        await app.put("k", b"v")
        await grid.client.revoke_token("app")
        with pytest.raises(AccessDenied, match="revoked"):
            await app.get("k")
    with pytest.raises(NotFound):
        await grid.client.revoke_token("app")


def mutated(value, rng):
    """Returns the message with one of its values, at any depth, replaced."""
    if isinstance(value, dict | list) and value and rng.random() < 0.9:
        key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
        value = value.copy()
        value[key] = mutated(value[key], rng)
        return value
    return rng.choice(ODD_VALUES)


async def test_no_message_makes_a_server_fail(grid, http, caplog):
    """Real requests are recorded, and sent again with small changes."""
    recorded, undos, rng = {}, [], random.Random(0)
    for server in (grid, *grid.pick("red")):
        for method, path in list(server.routes):

            async def record(request, real, url=server.url + path):
                body = bytes(await request.body.whole(10**6))
                recorded[url] = (
                    {k: v for k, v in request.headers.items() if k != "Content-Length"},
                    body,
                )
                pieces = [b"", body]

                async def next_piece():
                    return pieces.pop()

                return await real(Request(request.headers, Body(next_piece)))

            if method == "POST":
                undos.append(intercept(server.routes, path, record))
    await grid.put_all([10, 33 * STRIPE_BYTES, 5000])
    await grid.client.delete("object-10")
    grid.nodes["red-2"].shard_files()[0].unlink()
    await grid.client.scrub()
    await grid.client.drain("red-1")
    await grid.client.gc(grace=0)
    await grid.client.create_token("t", "admin")
    await grid.client.get((await anext(grid.client.list())).key)
    for undo in undos:
        undo()
    assert len({url.split("/", 3)[3] for url in recorded}) > 28
    for url, (headers, body) in sorted(recorded.items()):
        for _ in range(25):
            if url.endswith((api.HEARTBEAT.path, REPORT_NODE.path, MERGE_REGISTRY.path)):
                break  # The coordinator would call whatever address a changed one gave.
            if url.endswith(node_api.WRITE_PATH) or rng.random() < 0.2:
                at = rng.randrange(len(body))
                changed = body[:at] + rng.randbytes(rng.randrange(3)) + body[at + 1 :]
            else:
                changed = msgspec.msgpack.encode(mutated(msgspec.msgpack.decode(body), rng))
            assert await status_of(http, "POST", url, headers, changed) != 500, (url, caplog.text)
    assert (await grid.client.status()).nodes
