"""What has been made private stays so, whatever else goes wrong before the catalog is lost."""

import asyncio
from contextlib import contextmanager

import boto3
import pytest
from botocore.config import Config
from botocore.exceptions import ClientError

from decastore.backend import Backend
from decastore_gateway.server import gateway_service
from decastore_gateway.settings import GatewaySettings
from decastore_protocol.api.node import PUT_SEAL
from decastore_protocol.errors import Unreachable
from decastore_protocol.grants import first_access_key
from decastore_protocol.net.web_server import listening
from tests.support.grid import TOKEN, payload, running_grid
from tests.support.recovery import hurry_recovery, keepers, lose_catalog
from tests.support.s3 import fetch, public_policy, tag_set
from tests.support.shapes import lose


class Owner:
    """Calls the gateway about the bucket `web`, with no retries, and returns the statuses."""

    def __init__(self, url):
        self._url = url
        key_id, secret = first_access_key(TOKEN)
        self._s3 = boto3.client(
            "s3",
            endpoint_url=url,
            region_name="us-east-1",
            aws_access_key_id=key_id,
            aws_secret_access_key=secret,
            config=Config(retries={"total_max_attempts": 1}, proxies={}),
        )

    async def __call__(self, operation, **fields):
        try:
            reply = await asyncio.to_thread(getattr(self._s3, operation), Bucket="web", **fields)
        except ClientError as error:
            reply = error.response
        return reply["ResponseMetadata"]["HTTPStatusCode"]

    async def is_public(self, key):
        reply = await asyncio.to_thread(fetch, "GET", f"{self._url}/web/{key}")
        return {200: True, 403: False}[reply.status]


@pytest.fixture
async def grid(tmp_path, monkeypatch):
    hurry_recovery(monkeypatch)
    async with running_grid(tmp_path / "store") as running:
        yield running


@pytest.fixture
async def owner(grid):
    settings = GatewaySettings(port=0, coordinators=(grid.url,), token=TOKEN)
    async with listening(gateway_service(Backend(grid.client), settings), settings) as url:
        owner = Owner(url)
        await owner("create_bucket")
        yield owner


@contextmanager
def seals_refused(nodes):
    async def refuse(request, handler):
        raise Unreachable("The disk is failing.")

    undos = [node.intercept(PUT_SEAL.path, refuse) for node in nodes]
    yield
    for undo in undos:
        undo()


async def test_the_repeat_of_a_failed_removal_of_a_policy_is_durable(grid, owner):
    await owner("put_bucket_policy", Policy=public_policy("web"))
    await owner("put_object", Key="a", Body=b"secret")
    assert await owner.is_public("a")
    with seals_refused(grid.nodes.values()):
        assert await owner("delete_bucket_policy") == 503
    assert await owner("delete_bucket_policy") == 204
    await lose_catalog(grid)
    await grid.client.rebuild_catalog()
    assert not await owner.is_public("a")


async def test_a_new_bucket_never_gets_the_policy_of_a_deleted_one(grid, owner):
    await owner("put_bucket_policy", Policy=public_policy("web"))
    with seals_refused(grid.nodes.values()):
        assert await owner("delete_bucket") == 503
    assert await owner("delete_bucket") == 204
    await owner("create_bucket")
    await owner("put_object", Key="a", Body=b"secret")
    await lose_catalog(grid)
    await grid.client.rebuild_catalog()
    assert not await owner.is_public("a")


async def test_falling_back_to_an_older_blob_keeps_the_latest_acl(grid, owner):
    await owner("put_object", Key="a", Body=payload(150_000), ACL="public-read")
    await grid.client.backup_catalog(grid.root / "backup")
    with seals_refused(grid.pick("red")):  # So the old blob is kept.
        await grid.client.reshape(code="8,6x8,6")
    assert await owner("put_object_acl", Key="a", ACL="private") == 200
    [blob] = (await Backend(grid.client).open("web", "a")).manifest.blobs
    for node in grid.pick("red", "green"):
        for file in node.shard_files():
            if file.name.startswith(blob):
                file.unlink()
    await lose_catalog(grid)
    await grid.client.restore_catalog(grid.root / "backup")
    assert not await owner.is_public("a")
    assert await grid.client.get("a", bucket="web") == payload(150_000)


async def test_changes_during_a_rolling_restart_do_not_make_an_object_seem_lost(grid, owner):
    await owner("put_object", Key="a", Body=b"small")
    version = (await Backend(grid.client).open("web", "a")).manifest.version
    for name in keepers(grid, version):
        await lose(grid, name)
        assert await owner("put_object_tagging", Key="a", Tagging=tag_set({"away": name})) == 200
        await grid.start(name)
    assert (await grid.client.status()).health == "degraded"
