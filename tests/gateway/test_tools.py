"""Real tools and libraries, unmodified. Those that sync do so with a cluster killed midway."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.grid import payload
from tests.support.s3 import environment, fetch, read, variables

PROGRAMS = Path(__file__).parent / "programs"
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
