"""Server-side encryption through S3: AES256, a bucket's default, and a customer's key."""

import base64
import hashlib
from contextlib import suppress
from types import SimpleNamespace

import pytest

from decastore_gateway import sse
from decastore_gateway.errors import S3Error
from decastore_protocol.limits import MIB
from tests.support.encryption import SECRET, secret_bytes
from tests.support.s3 import error_of, read, refusal


def as_arguments(secret):
    key, digest = (base64.b64encode(x).decode() for x in (secret, hashlib.md5(secret).digest()))
    return {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": key, "SSECustomerKeyMD5": digest}


DATA = secret_bytes(200_000)
RAW_KEY = b"a key of 32 bytes, for the tests"
KEY, OTHER_KEY = as_arguments(RAW_KEY), as_arguments(bytes(32))
SOURCE_KEY = {f"CopySource{name}": value for name, value in KEY.items()}
AES = {"ServerSideEncryption": "AES256"}


def default(algorithm):
    rule = {"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": algorithm}}
    return {"ServerSideEncryptionConfiguration": {"Rules": [rule]}}


def is_on_disk(folder, text):
    for path in folder.rglob("*"):
        with suppress(FileNotFoundError, IsADirectoryError):  # A node's drafts come and go.
            if text in path.read_bytes():
                return True
    return False


def test_a_header_or_a_buckets_default_encrypts(s3, bucket):
    def algorithm(key):
        return s3.head_object(Bucket=bucket, Key=key).get("ServerSideEncryption")

    s3.put_object(Bucket=bucket, Key="plain", Body=b"plain")
    assert s3.put_object(Bucket=bucket, Key="asked", Body=DATA, **AES).items() >= AES.items()
    s3.copy_object(Bucket=bucket, Key="shared", CopySource=f"{bucket}/asked")
    s3.copy_object(Bucket=bucket, Key="changed", CopySource=f"{bucket}/plain", **AES)
    s3.put_bucket_encryption(Bucket=bucket, **default("AES256"))
    [rule] = s3.get_bucket_encryption(Bucket=bucket)["ServerSideEncryptionConfiguration"]["Rules"]
    assert rule["ApplyServerSideEncryptionByDefault"] == {"SSEAlgorithm": "AES256"}
    s3.put_object(Bucket=bucket, Key="default", Body=DATA)
    s3.copy_object(Bucket=bucket, Key="copied", CopySource=f"{bucket}/plain")
    s3.delete_bucket_encryption(Bucket=bucket)
    assert refusal(s3.get_bucket_encryption, Bucket=bucket).endswith("NotFoundError")
    s3.put_object(Bucket=bucket, Key="later", Body=b"plain")
    assert set(map(algorithm, ("asked", "shared", "changed", "default", "copied"))) == {"AES256"}
    assert algorithm("plain") is algorithm("later") is None
    assert read(s3, bucket, "shared", Range="bytes=65000-70000") == DATA[65000:70001]
    assert read(s3, bucket, "changed") == read(s3, bucket, "copied") == b"plain"


def test_kms_and_contradictions_are_refused(s3, bucket):
    name, kms = {"Bucket": bucket, "Key": "k"}, {"ServerSideEncryption": "aws:kms"}
    for act, arguments in (
        (s3.put_object, name | kms),
        (s3.create_multipart_upload, name | kms | {"SSEKMSKeyId": "id"}),
        (s3.put_bucket_encryption, {"Bucket": bucket} | default("aws:kms")),
    ):
        error = error_of(act, **arguments)
        assert (error["Code"], "aws:kms" in error["Message"]) == ("NotImplemented", True)
    for bad in (AES | KEY, as_arguments(b"short"), {"ServerSideEncryption": "DES"}):
        assert refusal(s3.put_object, **name, **bad) == "InvalidArgument"
    assert "Contents" not in s3.list_objects_v2(Bucket=bucket)


def test_a_customers_key_is_needed_for_every_read_and_never_stored(store, s3, bucket):
    name, source = {"Bucket": bucket, "Key": SECRET}, {"CopySource": f"{bucket}/{SECRET}"}
    assert s3.put_object(**name, Body=DATA, **KEY)["SSECustomerAlgorithm"] == "AES256"
    for act, arguments in (
        (s3.get_object, name),
        (s3.get_object_attributes, name | {"ObjectAttributes": ["ObjectSize"]}),
    ):
        assert refusal(act, **arguments) == "InvalidRequest"
        assert refusal(act, **arguments, **OTHER_KEY) == "InvalidRequest"
    assert refusal(s3.head_object, **name) == "400"
    assert refusal(s3.copy_object, Bucket=bucket, Key="copy", **source) == "InvalidRequest"
    assert read(s3, bucket, SECRET, **KEY) == DATA
    s3.copy_object(**name, **source, **SOURCE_KEY, **OTHER_KEY)
    assert read(s3, bucket, SECRET, **OTHER_KEY) == DATA
    s3.put_object(Bucket=bucket, Key="plain", Body=b"plain")
    assert refusal(s3.get_object, Bucket=bucket, Key="plain", **KEY) == "InvalidRequest"
    assert not any(is_on_disk(store.root, each) for each in (RAW_KEY, base64.b64encode(RAW_KEY)))
    assert not is_on_disk(store.root / "nodes", SECRET.encode())


def test_parts_keep_their_own_sizes(s3, bucket):
    name, first = {"Bucket": bucket, "Key": "k"}, secret_bytes(5 * MIB)
    s3.put_object(Bucket=bucket, Key="source", Body=DATA, **KEY)
    upload = name | {"UploadId": s3.create_multipart_upload(**name, **KEY)["UploadId"]}
    for key in ({}, OTHER_KEY):
        assert refusal(s3.upload_part, **upload, PartNumber=1, **key) == "InvalidRequest"

    def complete(etag):
        parts = [{"PartNumber": 1, "ETag": etag}, {"PartNumber": 3, "ETag": copied["ETag"]}]
        return s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})

    source = {"CopySource": f"{bucket}/source", "CopySourceRange": "bytes=1-70000"} | SOURCE_KEY
    copied = s3.upload_part_copy(**upload, PartNumber=3, **source, **KEY)["CopyPartResult"]
    short = s3.upload_part(**upload, PartNumber=1, Body=first[:-1], **KEY)["ETag"]
    assert refusal(complete, etag=short) == "EntityTooSmall"
    etag = s3.upload_part(**upload, PartNumber=1, Body=first, **KEY)["ETag"]
    assert [part["Size"] for part in s3.list_parts(**upload)["Parts"]] == [5 * MIB, 70_000]
    assert refusal(s3.list_parts, **upload, **OTHER_KEY) == "InvalidRequest"
    assert complete(etag)["ETag"] == complete(etag)["ETag"]
    found = s3.get_object_attributes(**name, ObjectAttributes=["ObjectParts"], **KEY)
    assert [part["Size"] for part in found["ObjectParts"]["Parts"]] == [5 * MIB, 70_000]
    assert read(s3, bucket, "k", PartNumber=2, **KEY) == DATA[1:70_001]
    assert read(s3, bucket, "k", **KEY) == first + DATA[1:70_001]


def test_a_customers_key_is_taken_only_over_tls_or_from_loopback():
    headers = dict(zip(sse.CUSTOMER_HEADERS, KEY.values(), strict=True))

    def key_from(remote, *, secure):
        http = SimpleNamespace(remote=remote, secure=secure)
        return sse.customer_key(SimpleNamespace(headers=headers, http=http))

    assert key_from("192.0.2.1", secure=True) == key_from("::1", secure=False)
    with pytest.raises(S3Error, match="TLS"):
        key_from("192.0.2.1", secure=False)
