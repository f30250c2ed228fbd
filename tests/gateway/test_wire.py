"""What boto3 never sends: signed chunks, virtual hosts, broken bodies and hostile XML."""

import asyncio
import hashlib
import hmac
import zlib
from base64 import b64encode

import aiohttp
import pytest
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from yarl import URL

from decastore.backend import Backend
from decastore_gateway.server import gateway_service
from decastore_gateway.settings import GatewaySettings
from decastore_protocol.grants import first_access_key
from decastore_protocol.net.web_server import listening
from tests.support.clocks import TestClock
from tests.support.grid import TOKEN, eventually, payload, running_grid

KEY_ID, SECRET = first_access_key(TOKEN)
DATA = payload(150_000)
SIGNED = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"


class Caller:
    """botocore signs the headers. The chunks are signed here, from the S3 reference."""

    def __init__(self, grid, url, http):
        self.grid, self.url, self._http = grid, url, http

    def sign(self, method, path, protection, headers):
        request = AWSRequest(
            method, self.url + path, {"X-Amz-Content-SHA256": protection, **headers}
        )
        SigV4Auth(Credentials(KEY_ID, SECRET), "s3", "anywhere").add_auth(request)
        return dict(request.headers)

    async def send(self, method, path, body=b"", headers=None, protection="UNSIGNED-PAYLOAD"):
        signed = self.sign(method, path, protection, headers or {})
        data = body(signed) if callable(body) else body
        async with self._http.request(
            method, URL(self.url + path, encoded=True), headers=signed, data=data
        ) as reply:
            return reply.status, await reply.read()


@pytest.fixture
async def caller(tmp_path):
    async with running_grid(tmp_path, 1) as grid, aiohttp.ClientSession() as http:
        settings = GatewaySettings(
            coordinators=(grid.url,), token=TOKEN, port=0, domains=("s3.test",)
        )
        async with listening(gateway_service(Backend(grid.client), settings), settings) as url:
            caller = Caller(grid, url, http)
            assert (await caller.send("PUT", "/bucket"))[0] == 200
            yield caller


def in_signed_chunks(headers, trailer):
    scope = headers["Authorization"].split(f"{KEY_ID}/")[1].split(",")[0]
    key, previous = f"AWS4{SECRET}".encode(), headers["Authorization"][-64:]
    for step in scope.split("/"):
        key = hmac.digest(key, step.encode(), "sha256")

    def sign(kind, *signed):
        nonlocal previous
        hashes = (hashlib.sha256(each).hexdigest() for each in signed)
        text = "\n".join(
            [f"AWS4-HMAC-SHA256-{kind}", headers["X-Amz-Date"], scope, previous, *hashes]
        )
        previous = hmac.digest(key, text.encode(), "sha256").hex()
        return previous.encode()

    body = b""
    for chunk in (DATA[:65536], DATA[65536:], b""):
        body += b"%x;chunk-signature=%s\r\n" % (len(chunk), sign("PAYLOAD", b"", chunk))
        body += chunk + b"\r\n" if chunk else b""
    if trailer:
        body += (
            trailer + b"\r\nx-amz-trailer-signature:" + sign("TRAILER", trailer + b"\n") + b"\r\n"
        )
    return body + b"\r\n"


@pytest.mark.parametrize("trailing", [False, True])
async def test_signed_chunks_are_stored_only_if_every_signature_holds(caller, trailing):
    trailer = (
        b"x-amz-checksum-crc32:" + b64encode(zlib.crc32(DATA).to_bytes(4)) if trailing else b""
    )
    headers = {"Content-Encoding": "aws-chunked", "x-amz-decoded-content-length": str(len(DATA))}
    headers |= {"x-amz-trailer": "x-amz-checksum-crc32"} if trailing else {}

    async def put(harm):
        def body(signed):
            return harm(in_signed_chunks(signed, trailer))

        return (
            await caller.send("PUT", "/bucket/k", body, headers, SIGNED + "-TRAILER" * trailing)
        )[0]

    assert await put(lambda body: body.replace(DATA[500:520], bytes(20))) == 403
    assert await put(lambda body: body[:-10] + b"000000\r\n\r\n") == 403
    assert await put(lambda body: body[: body.index(b"\r\n0;chunk") + 2]) == 400
    assert (await caller.send("GET", "/bucket/k"))[0] == 404
    assert await put(lambda body: body) == 200
    assert await caller.send("GET", "/bucket/k") == (200, DATA)


async def test_a_body_must_be_what_its_headers_promise(caller):
    for headers, protection, code in (
        ({}, hashlib.sha256(b"other").hexdigest(), b"XAmzContentSHA256Mismatch"),
        ({"Content-MD5": b64encode(bytes(16)).decode()}, "UNSIGNED-PAYLOAD", b"BadDigest"),
        ({"Content-MD5": "short"}, "UNSIGNED-PAYLOAD", b"InvalidDigest"),
        ({"x-amz-trailer": "x-amz-checksum-sha1"}, "UNSIGNED-PAYLOAD", b"BadDigest"),
        ({}, "STREAMING-UNSIGNED-PAYLOAD-TRAILER", b"IncompleteBody"),
        ({}, "STREAMING-AWS4-ECDSA-P256-SHA256-PAYLOAD", b"NotImplemented"),
    ):
        assert code in (await caller.send("PUT", "/bucket/k", DATA, headers, protection))[1]
    assert (await caller.send("GET", "/bucket/k"))[0] == 404


async def test_continue_is_sent_only_for_a_put_that_can_work_and_a_cut_body_stores_nothing(caller):
    async def first_line(path, size=2 * 10**6):
        reader, writer = await asyncio.open_connection("127.0.0.1", URL(caller.url).port)
        headers = caller.sign("PUT", path, "UNSIGNED-PAYLOAD", {})
        headers |= {"Host": caller.url[7:], "Expect": "100-continue", "Content-Length": size}
        writer.write(f"PUT {path} HTTP/1.1\r\n".encode())
        writer.write(
            "".join(f"{name}: {value}\r\n" for name, value in headers.items()).encode() + b"\r\n"
        )
        return await reader.readline(), writer

    async def stored():
        return caller.grid.files()

    async def all_freed():
        await caller.grid.client.gc(grace=0)
        return not caller.grid.files()

    for size in (1000, 2 * 10**6):
        line, writer = await first_line("/absent/k", size)
        assert b" 404 " in line
        writer.close()
    line, writer = await first_line("/bucket/k")
    assert b" 100 " in line
    writer.write(DATA)
    await eventually(stored)
    writer.close()
    await asyncio.sleep(0.3)
    await eventually(all_freed)
    assert (await caller.send("GET", "/bucket/k"))[0] == 404


async def test_a_bucket_can_be_named_in_the_host(caller):
    assert (await caller.send("PUT", "/a/b", b"v", {"Host": "bucket.s3.test:80"}))[0] == 200
    assert await caller.send("GET", "/bucket/a/b", headers={"Host": "s3.test"}) == (200, b"v")


async def test_xml_with_entities_is_refused(caller):
    bomb = b'<!DOCTYPE d [<!ENTITY a "k">]><Delete><Object><Key>&a;</Key></Object></Delete>'
    for body in (
        bomb,
        b"<Delete>",
        b"",
        b"<a>" * 100_000,
        b'<?xml version="1.0" encoding="x"?><Delete/>',
    ):
        assert b"MalformedXML" in (await caller.send("POST", "/bucket?delete=", body))[1]


async def test_an_abandoned_upload_expires_and_is_freed(caller, monkeypatch):
    upload = (
        (await caller.send("POST", "/bucket/k?uploads="))[1].split(b"<UploadId>")[1][:32].decode()
    )
    assert (await caller.send("PUT", f"/bucket/k?partNumber=1&uploadId={upload}", DATA))[0] == 200
    clock = TestClock(monkeypatch)
    for days, kept in ((6, True), (8, False)):
        clock.pass_time(days * 86400)
        await caller.grid.client.gc()
        clock.pass_time(-days * 86400)  # Requests are signed with the real time.
        assert bool(caller.grid.files()) == kept
        assert (upload.encode() in (await caller.send("GET", "/bucket?uploads="))[1]) == kept
