"""What anyone may read, by a bucket's policy or an object's ACL, and who may change that."""

import json

import pytest
from botocore import UNSIGNED

from tests.support.s3 import (
    another_gateway,
    error_of,
    new_bucket,
    public_policy,
    read,
    refusal,
    s3_client,
    tag_set,
)

CORS = {"CORSRules": [{"AllowedOrigins": ["*"], "AllowedMethods": ["GET"]}]}


@pytest.fixture(scope="module")
def anyone(store):
    return s3_client(store, signature_version=UNSIGNED)


@pytest.fixture
def bucket(s3):
    name = new_bucket(s3)
    for key in ("open/a", "secret"):
        s3.put_object(Bucket=name, Key=key, Body=b"v")
    return name


def is_denied(act, **arguments):
    return refusal(act, **arguments) in ("AccessDenied", "403")


def changes_of_settings(client, bucket):
    expiry = {"Status": "Enabled", "Filter": {}, "Expiration": {"Days": 1}}
    return (
        (client.put_bucket_policy, {"Policy": public_policy(bucket)}),
        (client.put_bucket_cors, {"CORSConfiguration": CORS}),
        (client.put_bucket_tagging, {"Tagging": tag_set({"a": "b"})}),
        (client.put_bucket_versioning, {"VersioningConfiguration": {"Status": "Suspended"}}),
        (
            client.put_object_lock_configuration,
            {"ObjectLockConfiguration": {"ObjectLockEnabled": "Enabled"}},
        ),
        (
            client.put_bucket_lifecycle_configuration,
            {"LifecycleConfiguration": {"Rules": [expiry]}},
        ),
        (client.delete_bucket_lifecycle, {}),
        (client.delete_bucket_policy, {}),
        (client.delete_bucket_cors, {}),
        (client.delete_bucket_tagging, {}),
    )


def test_nothing_is_public_at_first(s3, anyone, bucket):
    for name in (bucket, "absent"):
        assert is_denied(anyone.list_objects_v2, Bucket=name)
        assert is_denied(anyone.head_bucket, Bucket=name)
    for key in ("secret", "absent"):
        assert is_denied(anyone.get_object, Bucket=bucket, Key=key)
        assert is_denied(anyone.head_object, Bucket=bucket, Key=key)
    assert is_denied(anyone.list_buckets)
    assert refusal(s3.get_bucket_policy, Bucket=bucket) == "NoSuchBucketPolicy"
    assert not s3.get_bucket_policy_status(Bucket=bucket)["PolicyStatus"]["IsPublic"]


def test_a_policy_opens_a_prefix_until_it_is_deleted(s3, anyone, bucket):
    s3.put_bucket_policy(Bucket=bucket, Policy=public_policy(bucket, "open/*"))
    assert s3.get_bucket_policy(Bucket=bucket)["Policy"] == public_policy(bucket, "open/*")
    assert s3.get_bucket_policy_status(Bucket=bucket)["PolicyStatus"]["IsPublic"]
    assert read(anyone, bucket, "open/a") == b"v"
    for key in ("secret", "open/../secret", "open/absent"):
        assert is_denied(anyone.get_object, Bucket=bucket, Key=key)
    assert is_denied(anyone.list_objects_v2, Bucket=bucket, Prefix="open/")
    as_a_page = {"Bucket": bucket, "Key": "open/a", "ResponseContentType": "text/html"}
    assert refusal(anyone.get_object, **as_a_page) == "InvalidRequest"
    s3.delete_bucket_policy(Bucket=bucket)
    assert is_denied(anyone.get_object, Bucket=bucket, Key="open/a")


def test_a_policy_lets_anyone_list_a_prefix(s3, anyone, bucket):
    policy = public_policy(
        bucket,
        Action="s3:ListBucket",
        Resource=f"arn:aws:s3:::{bucket}",
        Condition={"StringLike": {"s3:prefix": "open/*"}},
    )
    s3.put_bucket_policy(Bucket=bucket, Policy=policy)
    for act in (anyone.list_objects, anyone.list_objects_v2):
        found = act(Bucket=bucket, Prefix="open/")["Contents"]
        assert [each["Key"] for each in found] == ["open/a"]
        for prefix in ("", "open", "s"):
            assert is_denied(act, Bucket=bucket, Prefix=prefix)
    assert is_denied(anyone.get_object, Bucket=bucket, Key="open/a")


def test_the_most_open_policy_lets_nobody_do_more_than_get_and_list(s3, anyone, bucket):
    arn = f"arn:aws:s3:::{bucket}"
    policy = public_policy(
        bucket, Action=["s3:GetObject", "s3:ListBucket"], Resource=[arn, f"{arn}/*"]
    )
    s3.put_bucket_policy(Bucket=bucket, Policy=policy)
    assert anyone.list_objects_v2(Bucket=bucket)["KeyCount"] == 2
    assert refusal(anyone.get_object, Bucket=bucket, Key="absent") == "NoSuchKey"
    key = {"Key": "secret"}
    for act, arguments in (
        *changes_of_settings(anyone, bucket),
        (anyone.put_object, key),
        (anyone.copy_object, key | {"CopySource": f"{bucket}/open/a"}),
        (anyone.create_multipart_upload, key),
        (anyone.delete_object, key),
        (anyone.delete_objects, {"Delete": {"Objects": [key]}}),
        (anyone.put_object_acl, key | {"ACL": "public-read"}),
        (anyone.get_object_acl, key),
        (anyone.get_object_tagging, key),
        (anyone.get_bucket_policy, {}),
        (anyone.list_multipart_uploads, {}),
        (anyone.delete_bucket, {}),
    ):
        assert is_denied(act, Bucket=bucket, **arguments)


def test_a_policy_that_would_not_be_enforced_is_refused_by_name(s3, bucket):
    listing = {"Action": "s3:ListBucket", "Resource": f"arn:aws:s3:::{bucket}"}
    for change, named in (
        ({"Effect": "Deny"}, "Deny"),
        ({"Action": "s3:PutObject"}, "s3:PutObject"),
        ({"Action": ["s3:GetObject", "s3:*"]}, "s3:*"),
        ({"Principal": {"AWS": "arn:aws:iam::1:root"}}, "arn:aws:iam::1:root"),
        ({"NotResource": "x"}, "NotResource"),
        ({"Condition": {"Bool": {"aws:SecureTransport": "true"}}}, "Condition"),
        (listing | {"Condition": {"IpAddress": {"aws:SourceIp": "10.0.0.0/8"}}}, "IpAddress"),
        (listing | {"Condition": {"StringLike": {"aws:Referer": "x"}}}, "aws:Referer"),
        ({"keys": "${aws:username}/*"}, "${aws:username}"),
    ):
        policy = public_policy(bucket, **change)
        error = error_of(s3.put_bucket_policy, Bucket=bucket, Policy=policy)
        assert error["Code"] == "NotImplemented" and named in error["Message"]
    for policy in ("{", "[]", "{}", json.dumps({"Statement": [1]}), public_policy("other")):
        assert refusal(s3.put_bucket_policy, Bucket=bucket, Policy=policy) == "MalformedPolicy"
    assert refusal(s3.get_bucket_policy, Bucket=bucket) == "NoSuchBucketPolicy"


def test_an_acl_opens_one_version_of_one_object(s3, anyone, bucket):
    name = {"Bucket": bucket, "Key": "k"}
    s3.put_object(**name, Body=b"v", ACL="public-read", Tagging="a=b")
    found = anyone.get_object(**name)
    assert (found["Body"].read(), found.get("TagCount")) == (b"v", None)
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=name)
    for key in ("secret", "copy"):
        assert is_denied(anyone.get_object, Bucket=bucket, Key=key)
    public = {field: s3.get_object_acl(**name)[field] for field in ("Owner", "Grants")}
    assert [grant["Permission"] for grant in public["Grants"]] == ["FULL_CONTROL", "READ"]
    s3.put_object_acl(**name, ACL="private")
    assert is_denied(anyone.get_object, **name)
    s3.put_object_acl(**name, AccessControlPolicy=public)
    assert read(anyone, bucket, "k") == b"v"
    s3.put_object(**name, Body=b"new")
    assert is_denied(anyone.get_object, **name)
    assert refusal(s3.put_bucket_acl, Bucket=bucket, ACL="public-read") == "NotImplemented"


def test_a_setting_forbids_public_access(store, s3, bucket):
    s3.put_bucket_policy(Bucket=bucket, Policy=public_policy(bucket, "open/*"))
    s3.put_object(Bucket=bucket, Key="k", ACL="public-read")
    with another_gateway(store, "--no-public-access") as port:
        url = f"http://127.0.0.1:{port}"
        owner, anyone = (
            s3_client(store, url=url, signature_version=version) for version in ("s3v4", UNSIGNED)
        )
        for key in ("open/a", "k"):
            assert is_denied(anyone.get_object, Bucket=bucket, Key=key)
        opening = {"Key": "secret", "ACL": "public-read"}
        for act, arguments in (
            (owner.put_bucket_policy, {"Policy": public_policy(bucket)}),
            (owner.put_object, opening),
            (owner.put_object_acl, opening),
            (owner.create_multipart_upload, opening),
        ):
            assert "public_access" in error_of(act, Bucket=bucket, **arguments)["Message"]
        owner.delete_bucket_policy(Bucket=bucket)
    assert refusal(s3.get_bucket_policy, Bucket=bucket) == "NoSuchBucketPolicy"


def test_a_limited_key_cannot_change_settings(store, s3, bucket):
    other = new_bucket(s3)
    reader, confined = (
        s3_client(store, store.json("key", "create", *flags))
        for flags in (["--read-only"], ["--bucket", bucket])
    )
    for client, name in ((reader, bucket), (confined, bucket), (confined, other)):
        for act, arguments in changes_of_settings(client, name):
            assert is_denied(act, Bucket=name, **arguments)
    secret = {"Bucket": bucket, "Key": "secret"}
    assert is_denied(reader.put_object_acl, **secret, ACL="public-read")
    assert is_denied(reader.put_object_tagging, **secret, Tagging=tag_set({"a": "b"}))
    confined.put_object_acl(**secret, ACL="public-read")
