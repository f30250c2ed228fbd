"""CORS and POST forms: over plain HTTP, and in Chromium from a page on another origin."""

import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
import urllib3
from selenium.webdriver.common.by import By

from tests.support.browser import chromium
from tests.support.grid import payload
from tests.support.processes import wait_until
from tests.support.s3 import (
    error_code,
    fetch,
    link,
    new_bucket,
    read,
    refusal,
    s3_client,
    tag_set,
)

DATA = payload(700_000)
ORIGIN = "https://app.example.test"
RULES = [
    {
        "ID": "app",
        "AllowedOrigins": ["https://*.example.test"],
        "AllowedMethods": ["GET", "PUT"],
        "AllowedHeaders": ["Content-Type", "x-amz-*"],
        "ExposeHeaders": ["ETag"],
        "MaxAgeSeconds": 60,
    },
    {"AllowedOrigins": ["*"], "AllowedMethods": ["HEAD"]},
]

FETCH = """
const [url, options, done] = arguments;
if (options.fields) {
    options.body = new FormData();
    for (const [name, value] of Object.entries(options.fields)) options.body.append(name, value);
    options.body.append("file", new File(["posted"], "note.txt"));
}
fetch(url, options).then(
    async reply => done([reply.status, await reply.text(), reply.headers.get("ETag")]),
    () => done("blocked"),
);
"""
FILL_FORM = """
const [url, fields] = arguments, form = document.forms[0];
form.action = url;
for (const [name, value] of Object.entries(fields))
    form.prepend(Object.assign(document.createElement("input"), {type: "hidden", name, value}));
"""
PAGE = """<!doctype html><meta charset="utf-8"><title>App</title>
<form method="post" enctype="multipart/form-data"><input type="file" name="file"><button>Send
"""


@pytest.fixture(scope="module", params=["s3v4", "s3"])
def signer(request, store):
    return s3_client(store, signature_version=request.param)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@contextmanager
def serving_page(folder):
    """Yields the origin of a web application that has one page."""
    (folder / "index.html").write_text(PAGE)
    handler = partial(SimpleHTTPRequestHandler, directory=folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def allow(s3, bucket, rules):
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": rules})


def preflight(url, method, origin=ORIGIN, names=""):
    asked = {"Access-Control-Request-Method": method, "Access-Control-Request-Headers": names}
    return fetch("OPTIONS", url, headers={"Origin": origin} | asked)


def post(form, data=DATA, url=None, **changes):
    fields = form["fields"] | changes | {"file": ("a b.txt", data)}
    return fetch("POST", url or form["url"], fields=fields)


def test_cors_rules_are_kept_until_they_are_deleted(s3, bucket):
    url = link(s3, bucket, "k")
    assert refusal(s3.get_bucket_cors, Bucket=bucket) == "NoSuchCORSConfiguration"
    assert preflight(url, "GET").status == 403
    allow(s3, bucket, RULES)
    for change, code in (
        ({"AllowedMethods": ["PATCH"]}, "InvalidRequest"),
        ({"AllowedOrigins": ["*.*"]}, "InvalidRequest"),
        ({"ExposeHeaders": ["a\r\nb"]}, "InvalidRequest"),
        ({"AllowedOrigins": []}, "MalformedXML"),
    ):
        assert refusal(allow, s3=s3, bucket=bucket, rules=[RULES[0] | change]) == code
    assert s3.get_bucket_cors(Bucket=bucket)["CORSRules"] == RULES
    assert preflight(url, "GET").status == 200
    s3.delete_bucket_cors(Bucket=bucket)
    assert preflight(url, "GET").status == 403
    assert refusal(allow, s3=s3, bucket="absent", rules=RULES) == "NoSuchBucket"


def test_a_preflight_passes_only_if_one_rule_allows_all_of_it(s3, bucket):
    allow(s3, bucket, RULES)
    url = f"{s3.meta.endpoint_url}/{bucket}/k"
    assert {
        "Access-Control-Allow-Origin": ORIGIN,
        "Access-Control-Allow-Methods": "GET, PUT",
        "Access-Control-Allow-Headers": "content-type, x-amz-meta-a",
        "Access-Control-Max-Age": "60",
    }.items() <= dict(preflight(url, "PUT", names="content-type,X-Amz-Meta-A").headers).items()
    anyone = preflight(url, "HEAD", "https://other.test").headers
    assert anyone["Access-Control-Allow-Origin"] == "*"
    assert "Access-Control-Allow-Credentials" not in anyone
    for reply in (
        preflight(url, "DELETE"),
        preflight(url, "PUT", names="authorization"),
        preflight(url, "PUT", f"{ORIGIN}.other.test"),
        preflight(url.replace(bucket, "absent"), "PUT"),
        preflight(url.replace(bucket, "_settings"), "PUT"),
    ):
        assert reply.status == 403 and "Access-Control-Allow-Origin" not in reply.headers
    assert fetch("OPTIONS", url).status == 400


def test_cors_shows_replies_and_errors_to_a_page_and_grants_no_access(s3, bucket):
    allow(s3, bucket, RULES)
    s3.put_object(Bucket=bucket, Key="k", Body=DATA)
    url = link(s3, bucket, "k")
    for each, status in ((url, 200), (url.partition("?")[0], 403), (link(s3, bucket, "x"), 404)):
        reply = fetch("GET", each, headers={"Origin": ORIGIN})
        assert (reply.status, reply.headers["Access-Control-Allow-Origin"]) == (status, ORIGIN)
    for headers in ({}, {"Origin": "https://other.test"}):
        found = fetch("GET", url, headers=headers).headers
        assert "Origin" in found["Vary"] and "Access-Control-Allow-Origin" not in found


def test_a_form_stores_its_file_with_its_fields(s3, signer, bucket):
    fields = {
        "Content-Type": "text/x-test",
        "x-amz-meta-a": "b",
        "acl": "public-read",
        "tagging": "<Tagging><TagSet><Tag><Key>c</Key><Value>d</Value></Tag></TagSet></Tagging>",
        "success_action_status": "201",
    }
    conditions = [{name: value} for name, value in fields.items()]
    reply = post(signer.generate_presigned_post(bucket, "up/${filename}", fields, conditions))
    assert reply.status == 201 and b"<Key>up/a b.txt</Key>" in reply.data
    found = fetch("GET", f"{s3.meta.endpoint_url}/{bucket}/up/a%20b.txt")
    assert (found.data, found.headers["ETag"]) == (DATA, reply.headers["ETag"])
    assert (found.headers["Content-Type"], found.headers["x-amz-meta-a"]) == ("text/x-test", "b")
    tags = s3.get_object_tagging(Bucket=bucket, Key="up/a b.txt")["TagSet"]
    assert tags == tag_set({"c": "d"})["TagSet"]
    assert post(signer.generate_presigned_post(bucket, "empty"), b"").status == 204
    assert read(s3, bucket, "empty") == b""


def test_a_form_that_breaks_its_policy_stores_nothing(store, s3, signer, bucket):
    def signed(client=signer, **options):
        conditions = [
            ["content-length-range", 10, len(DATA)],
            ["starts-with", "$Content-Type", "image/"],
        ]
        return client.generate_presigned_post(
            bucket, "up/${filename}", {"Content-Type": "image/png"}, conditions, **options
        )

    form, other = signed(), new_bucket(s3)
    reader = s3_client(
        store,
        store.json("key", "create", "--read-only"),
        signature_version=signer.meta.config.signature_version,
    )
    lenient = signer.generate_presigned_post(bucket, "${filename}")["fields"]["policy"]
    for reply, code in (
        (post(form, DATA + b"x"), "EntityTooLarge"),
        (post(form, b"short"), "EntityTooSmall"),
        (post(form, key="elsewhere"), "AccessDenied"),
        (post(form, acl="public-read"), "AccessDenied"),
        (post(form, **{"Content-Type": "text/html"}), "AccessDenied"),
        (post(form, **{"Content-Type": "image/png, text/html"}), "AccessDenied"),
        (post(form, url=form["url"].replace(bucket, other), bucket=bucket), "AccessDenied"),
        (post(form, policy=lenient), "SignatureDoesNotMatch"),
        (post(signed(ExpiresIn=-2)), "AccessDenied"),
        (post(signed(reader)), "AccessDenied"),
        (post(form | {"fields": {"key": "unsigned"}}), "AccessDenied"),
    ):
        assert error_code(reply) == code
    assert [s3.list_objects_v2(Bucket=each)["KeyCount"] for each in (bucket, other)] == [0, 0]
    assert post(form).status == 204


def test_a_form_that_is_not_whole_stores_nothing(s3, bucket):
    form = s3.generate_presigned_post(bucket, "k")
    body, kind = urllib3.encode_multipart_formdata(form["fields"] | {"file": ("f", DATA)})
    for broken in (body[:-1000], body[:-30], body[:100], b"", b"\xff" * 100_000):
        reply = fetch("POST", form["url"], body=broken, headers={"Content-Type": kind})
        assert error_code(reply) in ("MalformedPOSTRequest", "InvalidArgument")
    assert error_code(fetch("POST", form["url"], fields=form["fields"])) == "InvalidArgument"
    assert error_code(post(form, padding="x" * 100_000)) == "MaxPostPreDataLengthExceeded"
    nameless = s3.generate_presigned_post(bucket, "${filename}")
    assert error_code(post(nameless, key="")) == "InvalidArgument"
    body, kind = urllib3.encode_multipart_formdata(nameless["fields"] | {"file": ("NAME", b"v")})
    latin_1 = body.replace(b'"NAME"', b'"\xe9"')
    assert fetch("POST", form["url"], body=latin_1, headers={"Content-Type": kind}).status == 400
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0


def test_chromium_lets_only_an_allowed_page_use_links_and_forms(signer, bucket, browser, tmp_path):
    def from_page(url, **options):
        return browser.execute_async_script(FETCH, url, options)

    put = link(signer, bucket, "k", "put_object", ContentType="text/x-test")
    sent = {"method": "PUT", "headers": {"Content-Type": "text/x-test"}}
    with serving_page(tmp_path) as allowed, serving_page(tmp_path) as stranger:
        browser.get(allowed)
        assert from_page(put, **sent, body="early") == "blocked"
        rule = {"AllowedOrigins": [allowed], "AllowedMethods": ["GET", "PUT", "POST"]}
        allow(signer, bucket, [RULES[0] | rule])
        status, _, etag = from_page(put, **sent, body="put")
        assert (status, etag) == (200, signer.head_object(Bucket=bucket, Key="k")["ETag"])
        assert from_page(link(signer, bucket, "k")) == [200, "put", etag]
        assert "NoSuchKey" in from_page(link(signer, bucket, "absent"))[1]
        form = signer.generate_presigned_post(bucket, "${filename}")
        assert from_page(form["url"], method="POST", fields=form["fields"])[0] == 204
        browser.get(stranger)
        assert from_page(put, **sent, body="stranger") == "blocked"
        assert from_page(link(signer, bucket, "k")) == "blocked"
    assert [read(signer, bucket, key) for key in ("k", "note.txt")] == [b"put", b"posted"]


def test_chromium_submits_a_form_and_is_sent_back(signer, bucket, browser, tmp_path):
    file = tmp_path / "r\u00e9sum\u00e9 1.bin"
    file.write_bytes(DATA)
    with serving_page(tmp_path) as origin:
        back = {"success_action_redirect": f"{origin}/?sent"}
        form = signer.generate_presigned_post(bucket, "up/${filename}", dict(back), [back])
        browser.get(origin)
        browser.execute_script(FILL_FORM, form["url"], form["fields"])
        browser.find_element(By.NAME, "file").send_keys(str(file))
        browser.find_element(By.TAG_NAME, "button").click()
        wait_until(lambda: browser.current_url != f"{origin}/")
        assert browser.current_url.startswith(f"{origin}/?sent&bucket={bucket}&key=up%2F")
    assert read(signer, bucket, f"up/{file.name}") == DATA
