"""Versions, delete markers, locks and lifecycle rules through boto3, and who may touch them."""

from datetime import UTC, datetime, timedelta

import pytest
from botocore import UNSIGNED
from botocore.exceptions import ClientError

from tests.support.s3 import (
    error_code,
    error_of,
    fetch,
    link,
    new_bucket,
    public_policy,
    read,
    refusal,
    s3_client,
    tag_set,
)

LATER = datetime(2140, 1, 1, tzinfo=UTC)
BYPASS = {"BypassGovernanceRetention": True}
UNKNOWN_VERSION = "0" * 32
EXPIRY = {"ID": "old", "Status": "Enabled", "Filter": {"Prefix": "a"}, "Expiration": {"Days": 9}}


def set_versioning(s3, bucket, status):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": status})


def lock_configuration(**default):
    rule = {"Rule": {"DefaultRetention": default}} if default else {}
    return {"ObjectLockEnabled": "Enabled"} | rule


def retained(mode, until=LATER):
    return {"ObjectLockMode": mode, "ObjectLockRetainUntilDate": until}


def put(s3, name, body=b"v", **options):
    """Returns the arguments that name the new version."""
    return name | {"VersionId": s3.put_object(**name, Body=body, **options)["VersionId"]}


def upload(s3, name, send_part, **options):
    """Returns the arguments that complete a multipart upload of one part."""
    name = name | {"UploadId": s3.create_multipart_upload(**name, **options)["UploadId"]}
    parts = [{"PartNumber": 1, "ETag": send_part(name | {"PartNumber": 1})}]
    return name | {"MultipartUpload": {"Parts": parts}}


def failure(act, **arguments):
    """The status and the headers of an error."""
    with pytest.raises(ClientError) as caught:
        act(**arguments)
    reply = caught.value.response["ResponseMetadata"]
    return reply["HTTPStatusCode"], reply["HTTPHeaders"]


@pytest.fixture
def name(s3, bucket):
    """A key in a bucket with versioning."""
    set_versioning(s3, bucket, "Enabled")
    return {"Bucket": bucket, "Key": "k"}


@pytest.fixture(scope="module")
def vault(s3):
    s3.create_bucket(Bucket="vault", ObjectLockEnabledForBucket=True)
    return "vault"


@pytest.fixture(scope="module")
def confined(store, vault):
    return s3_client(store, store.json("key", "create", "--bucket", vault))


@pytest.fixture
def lockable(vault, request):
    return {"Bucket": vault, "Key": request.node.name}


def test_a_marker_hides_a_key_until_it_is_deleted(s3, name):
    first, second = put(s3, name, b"1"), put(s3, name, b"2")
    assert s3.head_object(**name)["VersionId"] == second["VersionId"]
    deleted = s3.delete_object(**name)
    marker = name | {"VersionId": deleted["VersionId"]}
    assert deleted["DeleteMarker"] and s3.get_object(**first)["Body"].read() == b"1"
    for act in (s3.get_object, s3.head_object, s3.get_object_tagging):
        for asked, expected in ((name, 404), (marker, 405)):
            status, headers = failure(act, **asked)
            assert (status, headers["x-amz-delete-marker"]) == (expected, "true")
            assert headers["x-amz-version-id"] == marker["VersionId"]
        assert "last-modified" in headers
    assert refusal(s3.copy_object, **name, CopySource=marker) == "InvalidRequest"
    assert refusal(s3.delete_object, **name, IfMatch="*") == "PreconditionFailed"
    assert refusal(s3.delete_bucket, Bucket=name["Bucket"]) == "BucketNotEmpty"
    assert s3.delete_object(**marker)["DeleteMarker"]
    assert "DeleteMarker" not in s3.delete_object(**second)
    assert read(s3, *name.values()) == b"1"
    assert refusal(s3.get_object, **second) == "NoSuchVersion"
    assert refusal(s3.get_object, **first | {"Key": "another"}) == "NoSuchVersion"
    assert refusal(s3.get_object, **name, VersionId="nonsense") == "InvalidArgument"


def test_only_null_versions_are_replaced(s3, bucket):
    name = {"Bucket": bucket, "Key": "k"}
    assert "Status" not in s3.get_bucket_versioning(Bucket=bucket)
    assert "DeleteMarker" not in s3.delete_object(**name)
    assert "VersionId" not in s3.put_object(**name, Body=b"before")
    set_versioning(s3, bucket, "Enabled")
    kept = put(s3, name, b"kept")
    assert read(s3, bucket, "k", VersionId="null") == b"before"
    set_versioning(s3, bucket, "Suspended")
    assert s3.get_bucket_versioning(Bucket=bucket)["Status"] == "Suspended"
    assert "VersionId" not in s3.put_object(**name, Body=b"after")
    assert read(s3, bucket, "k", VersionId="null") == b"after"
    assert s3.delete_object(**name)["VersionId"] == "null"
    listed = s3.list_object_versions(Bucket=bucket)
    assert [each["VersionId"] for each in listed["Versions"]] == [kept["VersionId"]]
    assert [each["VersionId"] for each in listed["DeleteMarkers"]] == ["null"]
    mfa = {"Status": "Enabled", "MFADelete": "Enabled"}
    error = error_of(s3.put_bucket_versioning, Bucket=bucket, VersioningConfiguration=mfa)
    assert error["Code"] == "NotImplemented" and "MFA delete" in error["Message"]


def test_a_listing_is_the_same_in_pages_of_any_size(s3, name):
    bucket = name["Bucket"]
    made = [put(s3, name | {"Key": key}) for key in ("a", "a", "a", "b/1", "b/1", "b/2", "c +")]
    s3.delete_object(Bucket=bucket, Key="a")
    whole = s3.list_object_versions(Bucket=bucket, Delimiter="/")
    assert [(each["VersionId"], each["IsLatest"]) for each in whole["Versions"]] == [
        (made[index]["VersionId"], index == 6) for index in (2, 1, 0, 6)
    ]
    assert [(each["Key"], each["IsLatest"]) for each in whole["DeleteMarkers"]] == [("a", True)]
    for size in (1, 2, 5):
        pages = s3.get_paginator("list_object_versions").paginate(
            Bucket=bucket, Delimiter="/", MaxKeys=size
        )
        paged = pages.build_full_result()
        assert all(paged[n] == whole[n] for n in ("Versions", "DeleteMarkers", "CommonPrefixes"))
    s3.delete_object(**made[1])
    rest = s3.list_object_versions(
        Bucket=bucket, KeyMarker="a", VersionIdMarker=made[1]["VersionId"]
    )
    assert rest["Versions"][0]["VersionId"] == made[0]["VersionId"]
    assert refusal(s3.list_object_versions, Bucket=bucket, VersionIdMarker="null") == (
        "InvalidArgument"
    )


def test_a_batch_delete_names_the_markers_that_it_adds_and_removes(s3, name):
    def delete(**one):
        return s3.delete_objects(Bucket=name["Bucket"], Delete={"Objects": [one]})["Deleted"][0]

    added = delete(Key="absent")
    assert added["DeleteMarker"] and "VersionId" not in added
    marker = {"Key": "absent", "VersionId": added["DeleteMarkerVersionId"]}
    assert delete(**marker) == added | marker
    assert delete(**marker) == marker


def test_each_version_has_its_own_labels_and_can_be_copied(s3, name):
    old, new = put(s3, name, b"old"), put(s3, name, b"newer")
    tags = tag_set({"a": "b"})
    assert s3.put_object_tagging(**old, Tagging=tags)["VersionId"] == old["VersionId"]
    s3.put_object_acl(**old, ACL="public-read")
    assert s3.get_object_tagging(**old)["TagSet"] and not s3.get_object_tagging(**name)["TagSet"]
    assert [len(s3.get_object_acl(**each)["Grants"]) for each in (old, new)] == [2, 1]
    found = s3.get_object_attributes(**old, ObjectAttributes=["ObjectSize"])
    assert (found["ObjectSize"], found["VersionId"]) == (3, old["VersionId"])
    restored = s3.copy_object(**name, CopySource=old)
    assert restored["CopySourceVersionId"] == old["VersionId"]
    assert s3.head_object(**name)["VersionId"] == restored["VersionId"]
    assert read(s3, *name.values()) == b"old"

    def copy_part(part):
        reply = s3.upload_part_copy(**part, CopySource=new)
        assert reply["CopySourceVersionId"] == new["VersionId"]
        return reply["CopyPartResult"]["ETag"]

    completion = upload(s3, name, copy_part)
    version = s3.complete_multipart_upload(**completion)["VersionId"]
    put(s3, name)
    assert s3.complete_multipart_upload(**completion)["VersionId"] == version
    assert read(s3, *name.values(), VersionId=version) == b"newer"


def test_versions_are_public_only_if_the_policy_or_their_own_acl_says_so(store, s3, name):
    anyone, bucket = s3_client(store, signature_version=UNSIGNED), name["Bucket"]
    old, shared, current = put(s3, name), put(s3, name, ACL="public-read"), put(s3, name)
    marker = name | {"Key": "gone"}
    marker["VersionId"] = s3.delete_object(**marker)["VersionId"]
    arn = f"arn:aws:s3:::{bucket}"

    def allow(*actions):
        policy = public_policy(bucket, Action=actions, Resource=[arn, f"{arn}/*"])
        s3.put_bucket_policy(Bucket=bucket, Policy=policy)

    allow("s3:GetObject", "s3:ListBucket")
    assert anyone.get_object(**name)["Body"].read() == anyone.get_object(**shared)["Body"].read()
    for hidden in (old, current, marker, name | {"VersionId": UNKNOWN_VERSION}):
        status, headers = failure(anyone.get_object, **hidden)
        assert status == 403 and not {"x-amz-version-id", "x-amz-delete-marker"} & set(headers)
    assert refusal(anyone.list_object_versions, Bucket=bucket) == "AccessDenied"
    allow("s3:GetObjectVersion", "s3:ListBucketVersions")
    assert anyone.get_object(**old)["Body"].read() == b"v"
    assert len(anyone.list_object_versions(Bucket=bucket)["Versions"]) == 3
    assert refusal(anyone.get_object, **name) == "AccessDenied"
    assert refusal(anyone.delete_object, **old) == "AccessDenied"


def test_every_kind_of_write_can_ask_for_a_lock(s3, lockable):
    lock = retained("COMPLIANCE") | {"ObjectLockLegalHoldStatus": "ON"}
    source = put(s3, lockable, **lock)
    completion = upload(s3, lockable, lambda part: s3.upload_part(**part)["ETag"], **lock)
    fields = {
        "x-amz-object-lock-mode": "COMPLIANCE",
        "x-amz-object-lock-retain-until-date": LATER.isoformat(),
        "x-amz-object-lock-legal-hold": "ON",
    }
    form = s3.generate_presigned_post(*lockable.values(), fields, [dict(fields)])
    posted = fetch("POST", form["url"], fields=form["fields"] | {"file": ("f", b"v")})
    for version in (
        source["VersionId"],
        s3.copy_object(**lockable, CopySource=source, **lock)["VersionId"],
        s3.complete_multipart_upload(**completion)["VersionId"],
        posted.headers["x-amz-version-id"],
    ):
        assert lock.items() <= s3.head_object(**lockable, VersionId=version).items()
        assert refusal(s3.delete_object, **lockable, VersionId=version, **BYPASS) == "AccessDenied"
    s3.copy_object(**lockable, CopySource=source)
    assert not lock.keys() & s3.head_object(**lockable).keys()


def test_a_lock_that_cannot_hold_stores_nothing(s3, bucket, lockable):
    for lock in (
        retained("governance"),
        retained("GOVERNANCE", datetime(2020, 1, 1, tzinfo=UTC)),
        {"ObjectLockMode": "GOVERNANCE"},
        {"ObjectLockRetainUntilDate": LATER},
        {"ObjectLockLegalHoldStatus": "yes"},
    ):
        assert refusal(s3.put_object, **lockable, **lock) == "InvalidArgument"
    assert refusal(s3.get_object, **lockable) == "NoSuchKey"
    for act in (s3.put_object, s3.create_multipart_upload):
        assert refusal(act, Bucket=bucket, Key="k", **retained("GOVERNANCE")) == "InvalidRequest"


def test_only_an_unlimited_key_bypasses_governance_or_lifts_a_hold(s3, confined, lockable):
    version = put(confined, lockable, **retained("GOVERNANCE"))
    sooner, longer = (
        {"Mode": "GOVERNANCE", "RetainUntilDate": LATER + timedelta(days)} for days in (-1, 1)
    )
    confined.put_object_retention(**version, Retention=longer)
    for client, bypass in ((confined, BYPASS), (s3, {})):
        assert refusal(client.delete_object, **version, **bypass) == "AccessDenied"
        for weaker in (sooner, {}):
            change = {"Retention": weaker} | bypass
            assert refusal(client.put_object_retention, **version, **change) == "AccessDenied"
    assert s3.get_object_retention(**version)["Retention"] == longer
    s3.put_object_retention(**version, Retention={}, **BYPASS)
    assert refusal(s3.get_object_retention, **version) == "NoSuchObjectLockConfiguration"
    confined.put_object_legal_hold(**version, LegalHold={"Status": "ON"})
    lift = version | {"LegalHold": {"Status": "OFF"}}
    assert refusal(confined.put_object_legal_hold, **lift) == "AccessDenied"
    assert refusal(s3.delete_object, **version, **BYPASS) == "AccessDenied"
    s3.put_object_legal_hold(**lift)
    confined.delete_object(**version, **BYPASS)
    assert refusal(s3.get_object, **version) == "NoSuchVersion"


def test_a_link_to_put_cannot_be_made_to_lock(store, s3, lockable):
    version = put(s3, lockable)
    url = link(s3_client(store, signature_version="s3"), *lockable.values(), "put_object")
    for parameter in ("legal-hold", "retention"):
        assert error_code(fetch("PUT", f"{url}&{parameter}")) == "SignatureDoesNotMatch"
    assert refusal(s3.get_object_legal_hold, **version) == "NoSuchObjectLockConfiguration"


def test_object_lock_needs_versioning_and_gives_new_versions_its_default(s3, bucket):
    configuration = lock_configuration(Mode="COMPLIANCE", Days=2)
    order, name = {"Bucket": bucket, "ObjectLockConfiguration": configuration}, {"Bucket": bucket}
    assert refusal(s3.put_object_lock_configuration, **order) == "InvalidBucketState"
    again = name | {"ObjectLockEnabledForBucket": True}
    assert refusal(s3.create_bucket, **again) == "BucketAlreadyOwnedByYou"
    set_versioning(s3, bucket, "Enabled")
    s3.put_object_lock_configuration(**order)
    s3.create_bucket(**again)
    assert s3.get_object_lock_configuration(**name)["ObjectLockConfiguration"] == configuration
    assert refusal(set_versioning, s3=s3, bucket=bucket, status="Suspended") == "InvalidBucketState"
    version = put(s3, name | {"Key": "k"})
    retention = s3.get_object_retention(**version)["Retention"]
    assert (retention["RetainUntilDate"] - s3.head_object(**version)["LastModified"]).days == 2
    s3.put_object_retention(**version, Retention=retention)
    s3.put_object_lock_configuration(**name, ObjectLockConfiguration=lock_configuration())
    s3.delete_object(**put(s3, name | {"Key": "k"}))
    assert refusal(s3.delete_object, **version, **BYPASS) == "AccessDenied"


def test_a_confined_key_cannot_shed_a_lock_with_its_empty_bucket(store, s3):
    confined = s3_client(store, store.json("key", "create", "--bucket", "empty"))
    locked = {"Bucket": "empty", "ObjectLockEnabledForBucket": True}
    assert refusal(confined.create_bucket, **locked) == "AccessDenied"
    confined.create_bucket(Bucket="empty")
    confined.delete_bucket(Bucket="empty")
    s3.create_bucket(**locked)
    assert refusal(confined.delete_bucket, Bucket="empty") == "AccessDenied"
    s3.delete_bucket(Bucket="empty")


def test_lifecycle_rules_come_back_as_they_were_put(s3):
    name, tags = {"Bucket": new_bucket(s3)}, tag_set({"a": "b", "c": ""})["TagSet"]
    sizes = {"ObjectSizeGreaterThan": 0, "ObjectSizeLessThan": 9}
    rules = [
        EXPIRY,
        EXPIRY | {"ID": "tag", "Filter": {"Tag": tags[0]}, "Expiration": {"Date": LATER}},
        EXPIRY | {"ID": "all", "Filter": {"And": {"Prefix": " p", "Tags": tags} | sizes}},
        {
            "ID": "tidy",
            "Status": "Disabled",
            "Prefix": "",
            "Expiration": {"ExpiredObjectDeleteMarker": True},
            "NoncurrentVersionExpiration": {"NoncurrentDays": 3, "NewerNoncurrentVersions": 2},
            "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 1},
        },
    ]
    s3.put_bucket_lifecycle_configuration(**name, LifecycleConfiguration={"Rules": rules})
    moving = {"Rules": [EXPIRY | {"Transitions": [{"Days": 1, "StorageClass": "GLACIER"}]}]}
    error = error_of(s3.put_bucket_lifecycle_configuration, **name, LifecycleConfiguration=moving)
    assert error["Code"] == "NotImplemented" and "Transition" in error["Message"]
    assert s3.get_bucket_lifecycle_configuration(**name)["Rules"] == rules
    s3.delete_bucket_lifecycle(**name)
    assert refusal(s3.get_bucket_lifecycle_configuration, **name) == "NoSuchLifecycleConfiguration"
