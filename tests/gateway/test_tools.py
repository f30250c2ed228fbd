"""Real tools and libraries, unmodified. Those that sync do so with a cluster killed midway."""

import shutil
import subprocess
import sys
import time
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import pytest
from botocore.exceptions import ClientError

from tests.support.grid import payload
from tests.support.processes import wait_until
from tests.support.s3 import environment, fetch, read, refusal, s3_client, variables

PROGRAMS = Path(__file__).parent / "programs"
LOCK = {"ObjectLockEnabled": "Enabled"}
FILES = {
    "empty": b"",
    "a b+c": b"odd",
    "deep/er/medium": payload(300_000),
    "large": payload(17_000_000),
}


def tree(root):
    return {p.relative_to(root).as_posix(): p.read_bytes() for p in root.rglob("*") if p.is_file()}


@pytest.fixture
def source(tmp_path):
    for name, data in FILES.items():
        (tmp_path / "source" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "source" / name).write_bytes(data)
    return tmp_path / "source"


@pytest.fixture
def tool(store, tmp_path):
    def run(program, *arguments, **more):
        if not shutil.which(program):
            pytest.skip(f"needs {program}")
        env = environment(store, tmp_path) | more
        done = subprocess.run(
            [program, *arguments], env=env, capture_output=True, text=True, timeout=150
        )
        assert done.returncode == 0, done.stderr
        return done.stdout + done.stderr

    return run


@pytest.fixture
def kill_a_cluster(store, source):
    """And then change the source, so that there is something to write without it."""

    def kill():
        store.chaos("kill", "green")
        (source / "later").write_bytes(payload(100_000))
        (source / "empty").unlink()

    yield kill
    store.chaos("start", "green")
    store.run("repair")


def test_aws_sync(tool, https, bucket, source, tmp_path, kill_a_cluster):
    tool(
        "aws",
        "s3",
        "sync",
        source,
        f"s3://{bucket}",
        "--endpoint-url",
        https[0],
        "--ca-bundle",
        https[1],
    )
    kill_a_cluster()
    assert "large" not in tool("aws", "s3", "sync", source, f"s3://{bucket}", "--delete")
    tool("aws", "s3", "mv", f"s3://{bucket}/large", f"s3://{bucket}/moved")
    (source / "large").rename(source / "moved")
    tool("aws", "s3", "sync", f"s3://{bucket}", tmp_path / "copy")
    assert tree(tmp_path / "copy") == tree(source)


def test_rclone_sync_and_check(store, tool, bucket, source, tmp_path, kill_a_cluster):
    endpoint = environment(store, tmp_path)["AWS_ENDPOINT_URL"]
    remote = f":s3,provider=Other,env_auth,endpoint='{endpoint}',upload_cutoff=10M:{bucket}"
    tool("rclone", "sync", source, remote)
    kill_a_cluster()
    tool("rclone", "sync", source, remote)
    for flags in ([], ["--download"]):
        checked = tool("rclone", "check", source, remote, *flags)
        assert "0 differences found" in checked and "could not be checked" not in checked


def test_restic_backup_check_and_restore(store, tool, bucket, source, tmp_path, kill_a_cluster):
    def restic(*arguments):
        repository = f"s3:{environment(store, tmp_path)['AWS_ENDPOINT_URL']}/{bucket}"
        return tool(
            "restic", "--no-cache", "-r", repository, *arguments, RESTIC_PASSWORD="for a test"
        )

    restic("init")
    restic("backup", source)
    kill_a_cluster()
    restic("backup", source)
    assert "no errors were found" in restic("check", "--read-data")
    restic("restore", "latest", "--target", tmp_path / "copy")
    assert tree(tmp_path / "copy" / source.relative_to("/")) == tree(source)


def destroy_what_can_be(thief, bucket):
    """Overwrites and deletes every object, and then tries the settings, versions and bucket."""
    name, bypass = {"Bucket": bucket}, {"BypassGovernanceRetention": True}
    for each in thief.list_objects_v2(**name)["Contents"]:
        thief.put_object(**name, Key=each["Key"], Body=b"ransom")
        thief.delete_object(**name, Key=each["Key"], **bypass)
    expiry = {"Status": "Enabled", "Filter": {}, "Expiration": {"Days": 1}}
    for act, change in (
        (thief.put_bucket_versioning, {"VersioningConfiguration": {"Status": "Suspended"}}),
        (thief.put_object_lock_configuration, {"ObjectLockConfiguration": LOCK}),
        (thief.put_bucket_lifecycle_configuration, {"LifecycleConfiguration": {"Rules": [expiry]}}),
    ):
        with suppress(ClientError):
            act(**name, **change)
    versions = thief.list_object_versions(**name)["Versions"]
    versions = [{field: each[field] for field in ("Key", "VersionId")} for each in versions]
    for version in versions:
        with suppress(ClientError):
            thief.put_object_retention(**name, **version, Retention={}, **bypass)
        with suppress(ClientError):
            thief.delete_object(**name, **version, **bypass)
    thief.delete_objects(**name, Delete={"Objects": versions}, **bypass)
    assert refusal(thief.delete_bucket, **name) in ("AccessDenied", "BucketNotEmpty")
    assert thief.list_objects_v2(**name)["KeyCount"] == 0


@pytest.mark.parametrize("mode", ["GOVERNANCE", "COMPLIANCE"])
def test_a_locked_backup_outlives_a_stolen_key(store, s3, tool, source, tmp_path, mode):
    """Governance mode withstands the backup's own key, and compliance mode any key."""
    bucket, endpoint = mode.lower(), variables(store)["AWS_ENDPOINT_URL"]
    s3.create_bucket(Bucket=bucket, ObjectLockEnabledForBucket=True)
    default = {"Rule": {"DefaultRetention": {"Mode": mode, "Days": 30}}}
    s3.put_object_lock_configuration(Bucket=bucket, ObjectLockConfiguration=LOCK | default)
    key = store.json("key", "create", "--bucket", bucket)
    as_backup = {"AWS_ACCESS_KEY_ID": key["id"], "AWS_SECRET_ACCESS_KEY": key["secret"]}
    remote = f":s3,provider=Other,env_auth,endpoint='{endpoint}',upload_cutoff=10M:{bucket}"
    tool("rclone", "sync", source, remote, **as_backup)
    # A listing gives whole seconds, so the damage must begin in a later one.
    before = int(time.time()) + 1
    wait_until(lambda: time.time() > before + 1)
    destroy_what_can_be(s3_client(store, key) if mode == "GOVERNANCE" else s3, bucket)
    store.run("gc", "--grace", "0")
    moment = datetime.fromtimestamp(before, UTC).isoformat()
    tool("rclone", "copy", "--s3-version-at", moment, remote, tmp_path / "copy")
    assert tree(tmp_path / "copy") == FILES
    store.run("revert", "", "--bucket", bucket, "--to", moment)
    assert {name: read(s3, bucket, name) for name in FILES} == FILES


def test_boto3_transfers(s3, bucket, source, tmp_path, kill_a_cluster):
    s3.upload_file(source / "large", bucket, "before")
    kill_a_cluster()
    s3.upload_file(source / "large", bucket, "after")
    for key in ("before", "after"):
        s3.download_file(bucket, key, tmp_path / key)
        assert (tmp_path / key).read_bytes() == FILES["large"]


def test_the_default_link_of_aws(tool, s3, bucket):
    s3.put_object(Bucket=bucket, Key="a b+c", Body=b"v")
    assert fetch("GET", tool("aws", "s3", "presign", f"s3://{bucket}/a b+c").strip()).data == b"v"


@pytest.fixture
def s3cmd(store, tool, tmp_path):
    found = variables(store)
    host = found["AWS_ENDPOINT_URL"].removeprefix("http://")
    (tmp_path / ".s3cfg").write_text(
        f"[default]\nhost_base = {host}\nhost_bucket = {host}\nuse_https = False\n"
        f"access_key = {found['AWS_ACCESS_KEY_ID']}\n"
        f"secret_key = {found['AWS_SECRET_ACCESS_KEY']}\n"
    )
    return lambda *arguments: tool("s3cmd", *arguments)


def test_s3cmd_syncs_links_and_publishes(s3cmd, s3, source, tmp_path):
    remote, plain = "s3://s3cmd", f"{s3.meta.endpoint_url}/s3cmd/moved"
    s3cmd("mb", remote)
    s3cmd("sync", f"{source}/", remote)
    assert "upload:" not in s3cmd("sync", f"{source}/", remote)
    s3cmd("sync", remote, f"{tmp_path}/copy/")
    assert tree(tmp_path / "copy") == tree(source)
    assert fetch("GET", s3cmd("signurl", f"{remote}/a b+c", "+600").strip()).data == b"odd"
    s3cmd("--signature-v2", "mv", f"{remote}/a b+c", f"{remote}/moved")
    assert fetch("GET", plain).status == 403
    s3cmd("setacl", "--acl-public", f"{remote}/moved")
    assert fetch("GET", plain).data == b"odd"
    assert "*anon*: READ" in s3cmd("info", f"{remote}/moved")
    s3cmd("rb", "--recursive", "--force", remote)


def test_django_storages(tool, s3, bucket, source):
    url = tool(sys.executable, PROGRAMS / "django_storage.py", bucket, source).strip()
    assert {name: read(s3, bucket, name) for name in FILES} == FILES
    assert fetch("GET", url).data == FILES["a b+c"]


def test_the_crt_client(tool, s3, bucket, source, tmp_path):
    tool(sys.executable, PROGRAMS / "crt_transfers.py", bucket, source, tmp_path / "copy")
    assert tree(tmp_path / "copy") == FILES
    assert s3.head_object(Bucket=bucket, Key="large")["ContentLength"] == len(FILES["large"])
