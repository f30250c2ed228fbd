"""A store across four network namespaces, with TLS, from the folders that were generated for it."""

import filecmp
import random

import pytest

from tests.support.processes import wait_until
from tests.support.sites import DISKS, SITES, node_unit, obstacle, running_sites

STRIPE_BYTES = 100 * 256 * 1024
STRIPES = 4
"""Enough that heartbeats, handshakes and headers are a small part of a repair's traffic."""
WORKER = "decastore-worker.service"

S3_GET = """
import boto3, sys
url, key, secret = sys.argv[1:]
s3 = boto3.client("s3", "us-east-1", endpoint_url=url, verify="/etc/decastore/ca.pem",
                  aws_access_key_id=key, aws_secret_access_key=secret)
print(s3.get_object(Bucket="default", Key="note")["Body"].read().decode())
"""


@pytest.fixture
def sites(tmp_path):
    if reason := obstacle():
        pytest.skip(reason)
    with running_sites(tmp_path, named=("north", "west")) as sites:
        yield sites


def repair(sites, site, minimize):
    """Repairs from a site, and holds the report against the kernel's counters."""
    before = sites.network.crossed_bytes()
    report = sites.json(site, "repair", "--minimize", minimize)
    counted = sites.network.crossed_bytes() - before
    print(f"{minimize} at {site}: {report['bytes_crossing']} reported, {counted} counted")
    assert report["chunks_rebuilt"] > 0
    assert counted == pytest.approx(report["bytes_crossing"], rel=0.05)
    return report


@pytest.mark.timeout(400)  # It starts some 60 processes, beside the other tests.
def test_a_site_is_cut_off_replaced_and_repaired(sites, tmp_path):
    source, copy, west = tmp_path / "source", tmp_path / "copy", sites.hosts["west"]
    source.write_bytes(random.Random(1).randbytes(STRIPES * STRIPE_BYTES))
    outsider = sites.folder / "client" / "client.yaml"

    def assert_readable_at(site):
        sites.json(site, "get", "large", copy)
        assert filecmp.cmp(source, copy, shallow=False)
        copy.unlink()

    def states():
        status = sites.json("north", "status")
        return {(node["cluster"], node["state"]) for node in status["nodes"]}

    assert not sites.json("south", "put", source, "large", config=outsider)["degraded"]
    assert_readable_at("west")

    sites.network.cut("west")
    assert_readable_at("east")
    wait_until(lambda: ("west", "down") in states())

    # A disk that is blank without the operator's word is taken for one that failed to mount.
    unit = node_unit("west", 1)
    west.stop(unit)
    west.blank(DISKS[0])
    west.start(unit)
    wait_until(lambda: west.exit_code(unit) is not None)
    assert west.exit_code(unit) == 2
    assert "remove /var/lib/decastore/west-1/formatted" in west.log(unit)
    assert list(west.path(DISKS[0]).iterdir()) == []

    sites.network.reconnect("west")
    crossed = {}
    for minimize in ("reads", "crossing"):
        sites.wait_for_nodes({"west": sites.replace_disks("west", 1, 2, 3)})
        report = repair(sites, "west", minimize)
        assert report["chunks_rebuilt"] == STRIPES * 36
        crossed[minimize] = report["bytes_crossing"]
    assert crossed["crossing"] < crossed["reads"]

    # From another site the rebuilt chunks cross too.
    sites.wait_for_nodes({"west": sites.replace_disks("west", 2)})
    repair(sites, "south", "reads")

    # Without east, the object can be decoded only if what was rebuilt in west is right.
    sites.network.cut("east")
    assert_readable_at("west")
    sites.network.reconnect("east")

    sites.start(WORKER, "decastore-s3")
    sites.wait_for_nodes({"south": sites.replace_disks("south", 3)})

    def is_healthy_with_every_worker():
        status = sites.json("north", "status")
        return status["health"] == "healthy" and len(status["workers"]) == len(SITES)

    wait_until(is_healthy_with_every_worker)

    (tmp_path / "note").write_text("across sites")
    sites.json("east", "put", tmp_path / "note", "note")
    s3 = sites.json("south", "settings", "--s3", config=outsider)
    names = ("AWS_ENDPOINT_URL", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")
    assert sites.hosts["south"].run("python", "-c", S3_GET, *map(s3.get, names)) == "across sites\n"
