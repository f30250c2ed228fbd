"""Signature V2, the options that a presigned URL carries in its query, and a proxy in between."""

import hashlib
import time
from base64 import b64encode
from email.utils import formatdate
from urllib.parse import parse_qsl, urlencode, urlsplit

import pytest
from botocore.auth import HmacV1Auth, S3SigV4QueryAuth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from tests.support.s3 import (
    another_gateway,
    error_code,
    error_of,
    fetch,
    link,
    read,
    refusal,
    s3_client,
    tag_set,
    variables,
)

KEYS = ["a b+c", "a%2Fb", "a?acl#c", "\u00e9/~(1)*", "a//b=&"]


@pytest.fixture(scope="module")
def v2(store):
    return s3_client(store, signature_version="s3")


@pytest.fixture(scope="module")
def credentials(store):
    found = variables(store)
    return Credentials(found["AWS_ACCESS_KEY_ID"], found["AWS_SECRET_ACCESS_KEY"])


@pytest.mark.parametrize("key", KEYS)
def test_the_default_links_of_boto3_work(s3, bucket, key):
    put = link(s3, bucket, key, "put_object", ContentType="text/x-test", Metadata={"a": "b"})
    assert "AWSAccessKeyId=" in put
    assert fetch("PUT", put, body=b"v", headers={"Content-Type": "text/x-test"}).status == 200
    found = fetch("GET", link(s3, bucket, key, ResponseCacheControl="max-age=1, a&b"))
    assert (found.data, found.headers["Cache-Control"]) == (b"v", "max-age=1, a&b")
    assert (found.headers["Content-Type"], found.headers["x-amz-meta-a"]) == ("text/x-test", "b")
    assert fetch("DELETE", link(s3, bucket, key, "delete_object")).status == 204


def test_default_links_upload_parts_and_list(s3, bucket):
    name = {"Bucket": bucket, "Key": "k"}
    upload = s3.create_multipart_upload(**name)["UploadId"]
    url = link(s3, bucket, "k", "upload_part", UploadId=upload, PartNumber=1)
    assert fetch("PUT", url.replace("partNumber=1", "partNumber=2"), body=b"v").status == 403
    part = {"PartNumber": 1, "ETag": fetch("PUT", url, body=b"v").headers["ETag"]}
    s3.complete_multipart_upload(**name, UploadId=upload, MultipartUpload={"Parts": [part]})
    for operation in ("list_objects", "list_objects_v2"):
        url = s3.generate_presigned_url(operation, {"Bucket": bucket})
        assert b"<Key>k</Key>" in fetch("GET", url).data


def test_a_v2_link_does_what_was_signed_and_no_more(s3, bucket):
    for key in ("k", "secret"):
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode())
    get, put = link(s3, bucket, "k"), link(s3, bucket, "k", "put_object")
    for method, url, headers in (
        ("DELETE", get, {}),
        ("GET", get.replace("/k?", "/secret?"), {}),
        ("GET", get.replace("Expires=", "Expires=1"), {}),
        ("GET", get.replace("Signature=", "Signature=%C3%A9"), {}),
        ("GET", f"{get}&response-content-type=text/html", {}),
        ("GET", f"{get}&tagging", {}),
        ("PUT", f"{put}&acl", {}),
        ("PUT", f"{put}&x-amz-acl=public-read", {}),
        ("PUT", f"{put}&content-type=text/html", {}),
        ("PUT", put, {"Content-Type": "text/html"}),
        ("PUT", put, {"x-amz-copy-source": f"{bucket}/secret"}),
    ):
        assert error_code(fetch(method, url, headers=headers)) == "SignatureDoesNotMatch", url
    assert error_code(fetch("GET", link(s3, bucket, "k", expires_s=-2))) == "AccessDenied"
    assert read(s3, bucket, "k") == b"k"


def test_a_v2_link_cannot_be_given_a_second_content_type(s3, bucket):
    url = link(s3, bucket, "k", "put_object", ContentType="image/png")
    assert fetch("PUT", f"{url}&content-type=text/html", body=b"v").status == 403
    assert fetch("PUT", url, body=b"v").status == 200


def test_line_breaks_in_a_v2_link_do_not_sign_another_object(s3, bucket):
    s3.put_object(Bucket=bucket, Key="secret", Body=b"v")
    other = f"/{bucket}/secret"
    url = urlsplit(link(s3, bucket, "k", ResponseContentDisposition=f"x\n9999999999\n{other}"))
    query = dict(parse_qsl(url.query))
    moved = {
        "AWSAccessKeyId": query["AWSAccessKeyId"],
        "Signature": query["Signature"],
        "Expires": "9999999999",
        "content-type": f"\n{query['Expires']}\n{url.path}?response-content-disposition=x",
    }
    assert fetch("GET", url._replace(path=other, query=urlencode(moved)).geturl()).status == 400


def test_a_form_must_match_its_content_md5(s3, bucket):
    field = {"Content-MD5": b64encode(hashlib.md5(b"good").digest()).decode()}
    form = s3.generate_presigned_post(bucket, "k", dict(field), [field])
    for body, status in ((b"other", 400), (b"good", 204)):
        fields = form["fields"] | {"file": ("k", body)}
        assert fetch("POST", form["url"], fields=fields).status == status


def test_a_v2_link_has_the_limits_of_its_key(store, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"v")
    key = store.json("key", "create", "--read-only")
    reader = s3_client(store, key)
    assert fetch("GET", link(reader, bucket, "k")).data == b"v"
    assert error_code(fetch("PUT", link(reader, bucket, "k", "put_object"))) == "AccessDenied"
    store.run("key", "revoke", key["id"])
    assert error_code(fetch("GET", link(reader, bucket, "k"))) == "InvalidAccessKeyId"


def test_v2_in_headers(v2, bucket):
    for key in KEYS:
        v2.put_object(Bucket=bucket, Key=key, Body=b"v", Metadata={"a": "b  c"})
        assert read(v2, bucket, key) == b"v"
    name = {"Bucket": bucket, "Key": KEYS[0]}
    v2.put_object_tagging(**name, Tagging=tag_set({"a": "b"}))
    v2.abort_multipart_upload(**name, UploadId=v2.create_multipart_upload(**name)["UploadId"])
    assert v2.get_object_attributes(**name, ObjectAttributes=["ObjectSize"])["ObjectSize"] == 1
    v2.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": key} for key in KEYS[1:]]})
    assert v2.list_objects_v2(Bucket=bucket)["KeyCount"] == 1
    assert bucket in [each["Name"] for each in v2.list_buckets()["Buckets"]]


def test_v2_in_headers_needs_the_secret_and_the_time(store, s3, credentials, monkeypatch):
    wrong = {"id": credentials.access_key, "secret": "wrong"}
    assert (
        refusal(s3_client(store, wrong, signature_version="s3").list_buckets)
        == "SignatureDoesNotMatch"
    )
    for header in ("AWS nothing", "AWS a:b"):
        assert fetch("GET", s3.meta.endpoint_url, headers={"Authorization": header}).status < 500
    monkeypatch.setattr(HmacV1Auth, "_get_date", lambda _: formatdate(time.time() - 1000))
    assert refusal(s3_client(store, signature_version="s3").list_buckets) == "RequestTimeTooSkewed"


def test_a_setting_turns_v2_off(store, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"v")
    with another_gateway(store, "--no-signature-v2") as port:
        v2, v4 = (
            s3_client(store, url=f"http://127.0.0.1:{port}", signature_version=version)
            for version in ("s3", "s3v4")
        )
        assert "signature_v2" in error_of(v2.list_buckets)["Message"]
        assert b"signature_v2" in fetch("GET", link(v2, bucket, "k")).data
        form = v2.generate_presigned_post(bucket, "k")
        posted = fetch("POST", form["url"], fields=form["fields"] | {"file": ("f", b"other")})
        assert b"signature_v2" in posted.data
        assert fetch("GET", link(v4, bucket, "k")).data == b"v"


def test_options_in_a_signed_query_count_as_headers(s3, credentials, bucket):
    """The SDKs for JavaScript and Go make such URLs, with the checksum of an empty body."""

    def presigned(method, query):
        request = AWSRequest(method, f"{s3.meta.endpoint_url}/{bucket}/k?{query}")
        S3SigV4QueryAuth(credentials, "s3", "us-east-1").add_auth(request)
        return request.url

    checksum = "x-amz-checksum-crc32=AAAAAA%3D%3D&x-amz-sdk-checksum-algorithm=CRC32"
    put = presigned("PUT", f"{checksum}&x-amz-meta-a=b&x-id=PutObject")
    assert fetch("PUT", put, body=b"v").status == 200
    get = presigned("GET", "x-amz-checksum-mode=ENABLED&x-id=GetObject")
    found = fetch("GET", get)
    assert (found.data, found.headers["x-amz-meta-a"]) == (b"v", "b")
    assert "x-amz-checksum-crc32" not in found.headers
    assert error_code(fetch("PUT", f"{put}&x-amz-meta-c=d")) == "SignatureDoesNotMatch"
    encrypted = presigned("PUT", "x-amz-server-side-encryption=aws:kms")
    assert error_code(fetch("PUT", encrypted)) == "NotImplemented"
    stored = s3.put_object(Bucket=bucket, Key="k", Body=b"v", ChecksumAlgorithm="CRC32")
    assert fetch("GET", get).headers["x-amz-checksum-crc32"] == stored["ChecksumCRC32"]


def test_a_rewritten_host_is_put_down_to_a_proxy(store, bucket):
    url = link(s3_client(store, signature_version="s3v4"), bucket, "k")
    reply = fetch("GET", url, headers={"Host": "upstream:7399"})
    assert error_code(reply) == "SignatureDoesNotMatch"
    assert b"proxy" in reply.data and b"upstream:7399" in reply.data
