"""Tags, ACLs and a bucket's settings: how they are read and changed, and how long they last."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from botocore import UNSIGNED

from tests.support.processes import Store, wait_until
from tests.support.releases import unpack
from tests.support.s3 import (
    error_of,
    new_bucket,
    public_policy,
    read,
    refusal,
    s3_client,
    tag_set,
)

CORS = {"CORSRules": [{"AllowedOrigins": ["*"], "AllowedMethods": ["GET"]}]}


def tags_of(s3, bucket, key):
    found = s3.get_object_tagging(Bucket=bucket, Key=key)["TagSet"]
    return {tag["Key"]: tag["Value"] for tag in found}


def changes_of_settings(s3, bucket):
    return (
        (s3.put_bucket_policy, {"Policy": public_policy(bucket, "open/*")}),
        (s3.put_bucket_cors, {"CORSConfiguration": CORS}),
        (s3.put_bucket_tagging, {"Tagging": tag_set({"a": "b"})}),
    )


def configure(s3, bucket):
    """The changes are made at once, so that each must keep the others."""
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda c: c[0](Bucket=bucket, **c[1]), changes_of_settings(s3, bucket)))


def assert_configured(s3, bucket):
    assert s3.get_bucket_policy(Bucket=bucket)["Policy"] == public_policy(bucket, "open/*")
    assert s3.get_bucket_cors(Bucket=bucket)["CORSRules"] == CORS["CORSRules"]
    assert s3.get_bucket_tagging(Bucket=bucket)["TagSet"] == [{"Key": "a", "Value": "b"}]


def assert_unconfigured(s3, bucket):
    assert refusal(s3.get_bucket_policy, Bucket=bucket) == "NoSuchBucketPolicy"
    assert refusal(s3.get_bucket_cors, Bucket=bucket) == "NoSuchCORSConfiguration"
    assert refusal(s3.get_bucket_tagging, Bucket=bucket) == "NoSuchTagSet"


def restart_coordinator(store, lose_catalog=False):
    store.run("chaos", "kill", "--dir", store.root, "--node=coordinator")
    for path in store.root.glob("coordinator/catalog.*") if lose_catalog else ():
        path.unlink()
    store.run("chaos", "start", "--dir", store.root, "--node=coordinator")
    nodes = len(list(store.root.glob("nodes/*/shards")))
    wait_until(lambda: [n["state"] for n in store.json("status")["nodes"]] == ["up"] * nodes)


def test_a_change_of_tags_changes_nothing_else(s3, bucket):
    def described():
        found = s3.get_object(**name)
        return found["Body"].read(), found["ETag"], found["LastModified"], found["Metadata"]

    name = {"Bucket": bucket, "Key": "k"}
    s3.put_object(**name, Body=b"v", Metadata={"m": "1"}, Tagging="a=b%20c&%C3%A9=")
    assert tags_of(s3, bucket, "k") == {"a": "b c", "\u00e9": ""}
    assert s3.get_object(**name)["TagCount"] == 2
    before = described()
    time.sleep(1)
    largest = {str(number) * 128: "v" * 256 for number in range(10)}
    s3.put_object_tagging(**name, Tagging=tag_set(largest))
    assert (tags_of(s3, bucket, "k"), described()) == (largest, before)
    s3.delete_object_tagging(**name)
    assert (tags_of(s3, bucket, "k"), described()) == ({}, before)
    assert refusal(s3.delete_object_tagging, Bucket=bucket, Key="absent") == "NoSuchKey"


def test_tags_beyond_the_limits_are_refused(s3, bucket):
    name = {"Bucket": bucket, "Key": "k"}
    s3.put_object(**name, Tagging="a=b")
    for tags in (dict.fromkeys("abcdefghijk", ""), {"k" * 129: ""}, {"k": "v" * 257}, {"k": "\n"}):
        assert refusal(s3.put_object_tagging, **name, Tagging=tag_set(tags)) == "InvalidTag"
    assert refusal(s3.put_object, **name, Tagging="a=1&a=2") == "InvalidTag"
    assert tags_of(s3, bucket, "k") == {"a": "b"}


def test_a_copy_takes_the_tags_unless_it_replaces_them(s3, bucket):
    source = {"Bucket": bucket, "Key": "k"}
    s3.put_object(**source, Tagging="a=b")
    s3.copy_object(Bucket=bucket, Key="same", CopySource=source)
    s3.copy_object(
        Bucket=bucket, Key="other", CopySource=source, TaggingDirective="REPLACE", Tagging="c=d"
    )
    s3.put_object(**source)
    assert [tags_of(s3, bucket, key) for key in ("same", "other", "k")] == [
        {"a": "b"},
        {"c": "d"},
        {},
    ]


def test_a_multipart_object_has_its_labels_and_its_attributes(s3, bucket):
    name, summed = {"Bucket": bucket, "Key": "k"}, {"ChecksumAlgorithm": "SHA256"}
    upload = s3.create_multipart_upload(**name, **summed, Tagging="a=b", ACL="public-read")
    parts = []
    for number, data in enumerate([bytes(5 * 2**20), b"end"], 1):
        part = {"PartNumber": number}
        reply = s3.upload_part(**name, **summed, **part, UploadId=upload["UploadId"], Body=data)
        parts.append(part | {field: reply[field] for field in ("ETag", "ChecksumSHA256")})
    done = s3.complete_multipart_upload(
        **name, UploadId=upload["UploadId"], MultipartUpload={"Parts": parts}
    )
    assert tags_of(s3, bucket, "k") == {"a": "b"}
    assert s3.get_object_acl(**name)["Grants"][1]["Grantee"]["URI"].endswith("/AllUsers")
    asked = ["ETag", "Checksum", "ObjectParts", "ObjectSize"]
    found = s3.get_object_attributes(**name, ObjectAttributes=asked, PartNumberMarker=1)
    assert (found["ETag"], found["ObjectSize"]) == (done["ETag"].strip('"'), 5 * 2**20 + 3)
    assert f"{found['Checksum']['ChecksumSHA256']}-2" == done["ChecksumSHA256"]
    assert found["ObjectParts"]["TotalPartsCount"] == 2
    last_sum = {"ChecksumSHA256": parts[1]["ChecksumSHA256"]}
    assert found["ObjectParts"]["Parts"] == [{"PartNumber": 2, "Size": 3} | last_sum]
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=name)
    for key in ("k", "copy"):
        part = s3.get_object(Bucket=bucket, Key=key, PartNumber=2, ChecksumMode="ENABLED")
        assert part["Body"].read() == b"end" and last_sum.items() <= part.items()
    assert "StorageClass" not in found
    s3.put_object(**name)
    assert "ObjectParts" not in s3.get_object_attributes(**name, ObjectAttributes=asked)


def test_everything_has_the_one_owner(s3, bucket):
    name = {"Bucket": bucket, "Key": "k"}
    acl = s3.get_bucket_acl(Bucket=bucket)
    owner = acl["Owner"]["ID"]
    s3.put_object(**name, Body=b"v", ExpectedBucketOwner=owner)
    for found in (acl, s3.get_object_acl(**name)):
        [grant] = found["Grants"]
        assert (grant["Grantee"]["ID"], grant["Permission"]) == (owner, "FULL_CONTROL")
    for act in (s3.put_object, s3.get_object, s3.delete_object):
        assert refusal(act, **name, ExpectedBucketOwner="111122223333") == "AccessDenied"
    copy = {"Bucket": bucket, "Key": "copy", "CopySource": name}
    assert refusal(s3.copy_object, **copy, ExpectedSourceBucketOwner="1") == "AccessDenied"
    assert read(s3, bucket, "k") == b"v"


def test_settings_are_not_objects_and_end_with_their_bucket(store, s3, bucket):
    assert_unconfigured(s3, bucket)
    configure(s3, bucket)
    assert_configured(s3, bucket)
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0
    assert all(each["Name"].startswith("b-") for each in s3.list_buckets()["Buckets"])
    for act in (s3.get_object, s3.put_object, s3.delete_object):
        assert refusal(act, Bucket="_settings", Key=bucket) == "InvalidBucketName"
    stolen = {"Bucket": bucket, "Key": "k", "CopySource": f"_settings/{bucket}"}
    assert refusal(s3.copy_object, **stolen) in ("InvalidArgument", "InvalidBucketName")
    for command in (("get", bucket, "-"), ("rm", bucket)):
        assert "cannot name a bucket" in store.run(*command, "--bucket=_settings", exits=2).stderr
    s3.delete_bucket(Bucket=bucket)
    s3.create_bucket(Bucket=bucket)
    assert_unconfigured(s3, bucket)


def test_the_latest_labels_and_settings_survive_the_loss_of_the_catalog(store, s3, tmp_path):
    def check():
        for name in (kept, empty):
            assert_configured(s3, name)
        s3.create_bucket(Bucket=deleted)
        assert_unconfigured(s3, deleted)
        assert refusal(s3.get_bucket_policy, Bucket=closed) == "NoSuchBucketPolicy"
        assert tags_of(s3, kept, "opened") == {"new": "2"}
        assert read(anyone, kept, "opened") == b"v"
        assert refusal(anyone.get_object, Bucket=kept, Key="hidden") == "AccessDenied"

    anyone = s3_client(store, signature_version=UNSIGNED)
    kept, empty, closed, deleted = (new_bucket(s3) for _ in range(4))
    for name in (empty, closed, deleted):
        configure(s3, name)
    s3.put_object(Bucket=kept, Key="opened", Body=b"v", Tagging="old=1")
    s3.put_object(Bucket=kept, Key="hidden", Body=b"v", ACL="public-read")
    store.run("catalog", "backup", tmp_path / "backup")
    configure(s3, kept)
    s3.put_object_tagging(Bucket=kept, Key="opened", Tagging=tag_set({"new": "2"}))
    s3.put_object_acl(Bucket=kept, Key="opened", ACL="public-read")
    s3.put_object_acl(Bucket=kept, Key="hidden", ACL="private")
    s3.delete_bucket_policy(Bucket=closed)
    s3.delete_bucket(Bucket=deleted)

    restart_coordinator(store, lose_catalog=True)
    store.run("catalog", "rebuild")
    check()
    store.run("catalog", "restore", tmp_path / "backup", "--replace")
    check()


@pytest.mark.timeout(400)
def test_format_1_asks_for_an_upgrade_for_what_it_cannot_store(tmp_path):
    new = Store(tmp_path / "store")
    old = Store(new.root, unpack("format-1", tmp_path / "old"))
    try:
        old.up("--clusters=3", "--nodes=1", "--code=6,4x6,4")
        new.down()
        new.up()
        s3 = s3_client(new)
        bucket = new_bucket(s3)
        s3.put_object(Bucket=bucket, Key="k", Body=b"v", Tagging="a=b", ACL="public-read")
        assert read(s3_client(new, signature_version=UNSIGNED), bucket, "k") == b"v"
        assert old.get("k", "--bucket", bucket) == b"v"
        changes = (
            *changes_of_settings(s3, bucket),
            (s3.put_object_tagging, {"Key": "k", "Tagging": tag_set({"c": "d"})}),
            (s3.put_object_acl, {"Key": "k", "ACL": "private"}),
        )
        locked = error_of(s3.create_bucket, Bucket="locked", ObjectLockEnabledForBucket=True)
        assert "decastore upgrade" in locked["Message"]
        assert refusal(s3.head_bucket, Bucket="locked") == "404"
        assert s3.list_object_versions(Bucket=bucket)["Versions"][0]["VersionId"] == "null"
        for act, arguments in changes:
            assert "decastore upgrade" in error_of(act, Bucket=bucket, **arguments)["Message"]
        assert_unconfigured(s3, bucket)
        assert tags_of(s3, bucket, "k") == {"a": "b"}
        new.run("upgrade")
        for act, arguments in changes:
            act(Bucket=bucket, **arguments)
        assert_configured(s3, bucket)
        assert tags_of(s3, bucket, "k") == {"c": "d"}
    finally:
        new.down()
