"""The gateway through boto3, with its default settings."""

import hashlib
import io
import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
import urllib3
from botocore.exceptions import BotoCoreError, ClientError

from tests.support.grid import payload
from tests.support.s3 import error_of, fetch, link, new_bucket, read, refusal, s3_client

DATA = payload(200_000)
PARTS = [payload(5 * 2**20), payload(70_000)]
ALGORITHMS = ["CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256"]
ODD_KEYS = [
    "a",
    "a/",
    "a//b",
    "/a",
    "..",
    "a/../b",
    "a+b",
    "a b",
    "a%2Fb",
    "a?b#c",
    "\u00e9",
    "e\u0301",
    "<&>\r\1",
]


def begun(s3, bucket, parts=PARTS, key="k", **options):
    """The arguments that complete an upload of these parts."""
    name = {"Bucket": bucket, "Key": key}
    name["UploadId"] = s3.create_multipart_upload(**name, **options)["UploadId"]
    each = {k: v for k, v in options.items() if k == "ChecksumAlgorithm"}
    listed = []
    for number, data in reversed(list(enumerate(parts, 1))):
        reply = s3.upload_part(**name, PartNumber=number, Body=data, **each)
        listed.insert(
            0, {"PartNumber": number} | {k: v for k, v in reply.items() if k != "ResponseMetadata"}
        )
    return name, {"MultipartUpload": {"Parts": listed}}


def test_s3_and_the_command_line_see_the_same_objects(store, s3, bucket):
    headers = {"ContentType": "text/x-test", "CacheControl": "no-cache", "Metadata": {"by": "me"}}
    etag = s3.put_object(Bucket=bucket, Key="from-s3", Body=DATA, **headers)["ETag"]
    assert etag == f'"{hashlib.md5(DATA).hexdigest()}"'
    assert headers.items() <= s3.head_object(Bucket=bucket, Key="from-s3").items()
    assert store.get("from-s3", "--bucket", bucket) == DATA
    store.run("put", "-", "from-cli", "--bucket", bucket, "--meta=a b=c", "--meta=x=\n", input=DATA)
    found = s3.get_object(Bucket=bucket, Key="from-cli", Range="bytes=-10")
    assert (found["Body"].read(), found["MissingMeta"]) == (DATA[-10:], 1)
    assert found["ETag"].endswith('-1"')
    assert [each["ETag"] for each in s3.list_objects_v2(Bucket=bucket)["Contents"]] == [
        found["ETag"],
        etag,
    ]


@pytest.mark.parametrize("scheme", ["http", "https"])
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_framing_is_not_stored_and_a_wrong_checksum_stores_nothing(
    store, s3, https, bucket, scheme, algorithm
):
    """Over HTTPS boto3 sends aws-chunked with a trailer."""
    client = s3_client(store, url=https[0], verify=https[1]) if scheme == "https" else s3
    name = f"Checksum{algorithm}"
    stored = client.put_object(
        Bucket=bucket, Key="k", Body=io.BytesIO(DATA), ChecksumAlgorithm=algorithm
    )
    assert (
        refusal(client.put_object, Bucket=bucket, Key="k", Body=b"other", **{name: stored[name]})
        == "BadDigest"
    )
    found = client.get_object(Bucket=bucket, Key="k")
    assert (found["Body"].read(), found[name], found.get("ContentEncoding")) == (
        DATA,
        stored[name],
        None,
    )


@pytest.mark.parametrize(
    ("algorithm", "kind"),
    [(each, "FULL_OBJECT") for each in ALGORITHMS[:3]]
    + [(each, "COMPOSITE") for each in ALGORITHMS if "64" not in each],
)
def test_a_multipart_object_has_a_checksum_that_the_client_accepts(s3, bucket, algorithm, kind):
    name, parts = begun(s3, bucket, ChecksumAlgorithm=algorithm, ChecksumType=kind)
    field = f"Checksum{algorithm}"
    assert refusal(s3.complete_multipart_upload, **name, **parts, **{field: "AAAA"}) == "BadDigest"
    done = s3.complete_multipart_upload(**name, **parts)
    found = s3.get_object(Bucket=bucket, Key="k", ChecksumMode="ENABLED")
    assert found["Body"].read() == b"".join(PARTS)
    assert (found[field], found["ChecksumType"]) == (done[field], kind)
    assert done[field].endswith("-2") == (kind == "COMPOSITE")
    assert read(s3, bucket, "k", PartNumber=2) == PARTS[1]


def test_completing_stores_no_chunk_and_can_be_repeated(store, s3, bucket):
    def shards():
        return {path: path.stat().st_mtime_ns for path in store.root.glob("nodes/*/shards/*/*")}

    store.run("gc", "--grace", "0")
    name, parts = begun(s3, bucket, [*PARTS, b"left out"], Metadata={"a": "b"})
    assert [part["Size"] for part in s3.list_parts(**name, MaxParts=2)["Parts"]] == list(
        map(len, PARTS)
    )
    assert refusal(s3.complete_multipart_upload, **name, **parts) == "EntityTooSmall"
    del parts["MultipartUpload"]["Parts"][-1]
    before = shards()
    etags = {s3.complete_multipart_upload(**name, **parts)["ETag"] for _ in range(2)}
    assert (len(etags), shards()) == (1, before)
    assert refusal(s3.abort_multipart_upload, **name) == "NoSuchUpload"
    assert store.json("gc", "--grace", "0")["shards_freed"] == 4
    assert store.json("scrub")["missing"] == 0
    assert (
        store.get("k", "--bucket", bucket, "--range", f"{len(PARTS[0]) - 2}-")
        == PARTS[0][-2:] + PARTS[1]
    )
    assert s3.head_object(Bucket=bucket, Key="k")["Metadata"] == {"a": "b"}


def test_complete_racing_abort_leaves_a_whole_object_or_none(store, s3, bucket):
    def succeeds(act, **arguments):
        with suppress(ClientError):
            return act(**arguments)

    completed = []
    with ThreadPoolExecutor(2) as pool:
        for key in "abcdefgh":
            name, parts = begun(s3, bucket, [DATA], key)
            completing = pool.submit(succeeds, s3.complete_multipart_upload, **name, **parts)
            pool.submit(succeeds, s3.abort_multipart_upload, **name).result()
            completed += [key] * bool(completing.result())
    store.run("gc", "--grace", "0")
    assert [
        each["Key"] for each in s3.list_objects_v2(Bucket=bucket).get("Contents", [])
    ] == completed
    assert all(read(s3, bucket, key) == DATA for key in completed)
    assert "Uploads" not in s3.list_multipart_uploads(Bucket=bucket)


def test_an_open_upload_is_listed_and_does_not_hold_up_its_bucket(s3, bucket):
    uploads = [begun(s3, bucket, [b"x"], key) for key in ("a", "a", "b/c")]
    pages = s3.get_paginator("list_multipart_uploads").paginate(
        Bucket=bucket, Delimiter="/", MaxUploads=1
    )
    found = pages.build_full_result()
    assert {each["UploadId"] for each in found["Uploads"]} == {
        name["UploadId"] for name, _ in uploads[:2]
    }
    assert found["CommonPrefixes"] == [{"Prefix": "b/"}]
    s3.put_object(Bucket=bucket, Key="k")
    assert refusal(s3.delete_bucket, Bucket=bucket) == "BucketNotEmpty"
    s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "k", "VersionId": "null"}]})
    s3.delete_bucket(Bucket=bucket)
    assert refusal(s3.complete_multipart_upload, **uploads[0][0], **uploads[0][1]) == "NoSuchBucket"


def test_keys_are_not_paths(s3, bucket):
    for key in ODD_KEYS:
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode())
    assert [read(s3, bucket, key).decode() for key in ODD_KEYS] == ODD_KEYS
    for operation, field in (
        ("list_objects", "Contents"),
        ("list_objects_v2", "Contents"),
        ("list_object_versions", "Versions"),
    ):
        paginator = s3.get_paginator(operation)
        found = paginator.paginate(Bucket=bucket, MaxKeys=2).build_full_result()
        assert [each["Key"] for each in found[field]] == sorted(ODD_KEYS)
        rolled = paginator.paginate(Bucket=bucket, MaxKeys=1, Delimiter="/").build_full_result()
        assert [each["Prefix"] for each in rolled["CommonPrefixes"]] == ["/", "a/"]
        assert [each["Key"] for each in rolled[field]] == sorted(
            key for key in ODD_KEYS if "/" not in key
        )


def test_the_prefix_of_a_listing_is_encoded_for_the_clients_that_decode_it(store, s3, bucket):
    asked = {"Bucket": bucket, "Prefix": "c++/100%"}
    s3.put_object(Bucket=bucket, Key="c++/100%.txt")
    found = s3.list_objects(**asked)
    assert (found["Prefix"], found["Contents"][0]["Key"]) == ("c++/100%", "c++/100%.txt")
    url = s3_client(store, signature_version="s3v4").generate_presigned_url(
        "list_objects", asked | {"EncodingType": "url"}
    )
    for agent, prefix in (
        ("aws-sdk-java/2.25.0", b"c%2B%2B/100%25"),
        ("aws-cli/2.17.0 md/awscrt#0.20.11", b"c++/100%"),
    ):
        listing = fetch("GET", url, headers={"User-Agent": agent}).data
        assert b"<Prefix>%s</Prefix>" % prefix in listing


def test_a_header_that_only_asks_for_a_hint_is_ignored(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", RequestPayer="requester")
    found = s3.list_objects_v2(Bucket=bucket, OptionalObjectAttributes=["RestoreStatus"])
    assert found["KeyCount"] == 1


@pytest.mark.parametrize("name", ["9.41\u202fAM.png", "a\tb.txt"])
def test_a_content_disposition_comes_back_as_the_same_bytes(s3, bucket, name):
    value = f'attachment; filename="{name}"'
    s3.put_object(Bucket=bucket, Key="stored", ContentDisposition=value)
    s3.put_object(Bucket=bucket, Key="plain")
    for url in (
        link(s3, bucket, "stored"),
        link(s3, bucket, "plain", ResponseContentDisposition=value),
    ):
        assert fetch("GET", url).headers["Content-Disposition"].encode("latin-1") == value.encode()


def test_a_header_that_is_sent_on_two_lines_is_joined(s3, bucket):
    lines = urllib3.HTTPHeaderDict(
        [
            ("Cache-Control", "public"),
            ("Cache-Control", "max-age=60"),
            ("Content-Encoding", "gzip"),
            ("Content-Encoding", "br"),
        ]
    )
    assert fetch("PUT", link(s3, bucket, "k", "put_object"), body=b"v", headers=lines).status == 200
    found = s3.head_object(Bucket=bucket, Key="k")
    assert (found["CacheControl"], found["ContentEncoding"]) == ("public,max-age=60", "gzip,br")


def test_a_range_outside_the_object_is_told_its_size(s3, bucket):
    s3.put_object(Bucket=bucket, Key="empty")
    error = error_of(s3.get_object, Bucket=bucket, Key="empty", Range="bytes=0-9")
    assert (error["Code"], error["ActualObjectSize"]) == ("InvalidRange", "0")


def test_a_copy_moves_no_bytes_and_keeps_its_parts_and_checksum(store, s3, bucket):
    source, parts = {"Bucket": bucket, "Key": "source"}, [bytes(5 << 20), DATA]
    upload = s3.create_multipart_upload(**source, ChecksumAlgorithm="CRC32")["UploadId"]
    listed = []
    for number, body in enumerate(parts, 1):
        sent = s3.upload_part(**source, UploadId=upload, PartNumber=number, Body=body)
        listed.append({"PartNumber": number} | {n: sent[n] for n in ("ETag", "ChecksumCRC32")})
    done = s3.complete_multipart_upload(
        **source, UploadId=upload, MultipartUpload={"Parts": listed}
    )
    shards = set(store.root.glob("nodes/*/shards/*/*"))
    same = s3.copy_object(Bucket=bucket, Key="same", CopySource=source)["CopyObjectResult"]
    assert (same["ETag"], same["ChecksumCRC32"]) == (done["ETag"], done["ChecksumCRC32"])
    s3.copy_object(Bucket=bucket, Key="summed", CopySource=source, ChecksumAlgorithm="SHA256")
    assert set(store.root.glob("nodes/*/shards/*/*")) <= shards
    s3.delete_object(**source)
    store.run("gc", "--grace=0")
    assert s3.get_object(Bucket=bucket, Key="same", PartNumber=2)["Body"].read() == DATA
    summed = s3.get_object(Bucket=bucket, Key="summed", ChecksumMode="ENABLED")
    assert summed["Body"].read() == b"".join(parts)
    assert "ChecksumSHA256" in summed and "ChecksumCRC32" not in summed


def test_copies_and_conditions(s3, bucket):
    etag = s3.put_object(Bucket=bucket, Key="a+b", Body=DATA, Metadata={"m": "1"}, IfNoneMatch="*")[
        "ETag"
    ]
    source = {"Bucket": bucket, "Key": "a+b"}
    assert refusal(s3.put_object, **source, IfNoneMatch="*") == "PreconditionFailed"
    assert refusal(s3.get_object, **source, IfNoneMatch=etag) == "304"
    assert refusal(s3.delete_object, **source, IfMatch='"other"') == "PreconditionFailed"
    assert (
        s3.copy_object(Bucket=bucket, Key="c", CopySource=source)["CopyObjectResult"]["ETag"]
        == etag
    )
    s3.delete_object(**source, IfMatch=etag)
    found = s3.get_object(Bucket=bucket, Key="c")
    assert (found["Body"].read(), found["Metadata"]) == (DATA, {"m": "1"})

    def claim(number):
        with suppress(ClientError):
            return s3.put_object(Bucket=bucket, Key="c", Body=b"%d" % number, IfMatch=etag)

    with ThreadPoolExecutor(8) as pool:
        assert sum(map(bool, pool.map(claim, range(8)))) == 1


def test_what_is_not_supported_is_refused_and_changes_nothing(s3, bucket):
    name = {"Bucket": bucket, "Key": "k"}
    s3.put_object(**name, Body=b"kept")
    for act, arguments in (
        (s3.put_object_acl, {"ACL": "authenticated-read"}),
        (s3.restore_object, {}),
        (s3.put_object, {"ServerSideEncryption": "aws:kms"}),
        (s3.put_object, {"ACL": "public-read-write"}),
        (s3.put_object, {"GrantRead": "id=another"}),
        (s3.put_object, {"StorageClass": "GLACIER"}),
    ):
        assert refusal(act, **name, **arguments) == "NotImplemented"
    assert refusal(s3.delete_bucket_replication, Bucket=bucket) == "NotImplemented"
    assert read(s3, bucket, "k") == b"kept"


def test_a_key_is_held_to_its_limits_until_it_is_revoked(store, s3, bucket):
    other = new_bucket(s3)
    for name in (bucket, other):
        s3.put_object(Bucket=name, Key="k", Body=b"v")
    keys = [
        store.json("key", "create", *flags) for flags in (["--read-only"], ["--bucket", bucket])
    ]
    reader, confined = (s3_client(store, key) for key in keys)
    assert read(reader, other, "k") == read(confined, bucket, "k") == b"v"
    assert [each["Name"] for each in confined.list_buckets()["Buckets"]] == [bucket]
    for act, arguments in (
        (reader.put_object, {"Bucket": bucket}),
        (reader.delete_object, {"Bucket": bucket}),
        (confined.get_object, {"Bucket": other}),
        (confined.copy_object, {"Bucket": bucket, "CopySource": f"{other}/k"}),
    ):
        assert refusal(act, Key="k", **arguments) == "AccessDenied"
    assert not any(key["secret"] for key in store.json("key", "list")["keys"])
    store.run("key", "revoke", keys[0]["id"])
    assert refusal(reader.list_buckets) == "InvalidAccessKeyId"
    assert (
        refusal(s3_client(store, keys[1] | {"secret": "wrong"}).list_buckets)
        == "SignatureDoesNotMatch"
    )


def test_a_presigned_url_does_what_was_signed_and_no_more(store, bucket):
    signer, http = s3_client(store, signature_version="s3v4"), urllib3.PoolManager(retries=False)
    put, get = (
        signer.generate_presigned_url(f"{verb}_object", {"Bucket": bucket, "Key": "a b+c"})
        for verb in ("put", "get")
    )
    assert http.request("PUT", put, body=DATA).status == 200
    assert http.request("GET", get).data == DATA
    expired = signer.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "a b+c"}, 1)
    time.sleep(1.1)
    for method, url, headers in (
        ("DELETE", get, {}),
        ("GET", get.replace("a%20b", "a%21b"), {}),
        ("GET", get.partition("?")[0], {}),
        ("GET", expired, {}),
        ("PUT", put, {"x-amz-copy-source": f"{bucket}/secret"}),
    ):
        assert http.request(method, url, headers=headers).status == 403


def test_an_object_that_cannot_be_decoded_is_an_error_or_a_broken_connection(
    store, s3, bucket, tmp_path
):
    name, parts = begun(s3, bucket)
    s3.complete_multipart_upload(**name, **parts)
    first_try = f"{name['UploadId']}-00000001-*"  # The parts went up in reverse.
    for cluster in ("red", "blue"):
        for path in store.root.glob(f"nodes/{cluster}-*/shards/*/{first_try}"):
            path.unlink()
    assert refusal(s3.get_object, Bucket=bucket, Key="k", PartNumber=2) == "ServiceUnavailable"
    with pytest.raises(BotoCoreError):
        read(s3, bucket, "k")
    with pytest.raises(Exception, match=r"(?i)retries|unavailable"):
        s3.download_file(bucket, "k", tmp_path / "out")
    assert not os.listdir(tmp_path)
    s3.delete_object(Bucket=bucket, Key="k")
