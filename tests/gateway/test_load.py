"""Clients that stall, crawl or hang up, against a gateway with a hard limit of 1,024 files."""

import os
import ssl
import time

import pytest
import trustme

from decastore_protocol.limits import KIB, MAX_METADATA_ENTRIES, MIB
from tests.support.crowds import (
    FILE_LIMIT,
    Crowd,
    head,
    limited_gateway,
    read_until_cut,
    reply_on,
)
from tests.support.s3 import new_bucket, read, refusal, s3_client

LARGE = os.urandom(40 * MIB)
FRESH = os.urandom(16 * MIB)
PLACES = 336
MORE_THAN_ITS_PLACES = 400


class Gateway:
    def __init__(self, store, port, bucket):
        self.port, self.bucket = port, bucket
        self.url = f"http://127.0.0.1:{port}"
        self.s3 = s3_client(store, url=self.url, signature_version="s3v4")

    def link(self, operation, key):
        return self.s3.generate_presigned_url(operation, {"Bucket": self.bucket, "Key": key})

    def assert_is_live(self):
        with Crowd(self.port) as probe:
            assert reply_on(probe.download(f"{self.url}/_livez")).status == 200

    def assert_serves(self):
        self.assert_is_live()
        self.s3.put_object(Bucket=self.bucket, Key="fresh", Body=FRESH)
        assert read(self.s3, self.bucket, "fresh") == FRESH

    def assert_lacks(self, key):
        assert refusal(self.s3.get_object, Bucket=self.bucket, Key=key) == "NoSuchKey"


@pytest.fixture(scope="module")
def stocked(s3):
    bucket = new_bucket(s3)
    s3.put_object(Bucket=bucket, Key="large", Body=LARGE)
    return bucket


@pytest.fixture(scope="module")
def gateway(store, stocked):
    with limited_gateway(store) as (_, port):
        yield Gateway(store, port, stocked)


@pytest.fixture(scope="module")
def impatient(store, stocked):
    with limited_gateway(store, "--idle-timeout=2s") as (_, port):
        yield Gateway(store, port, stocked)


def test_idle_and_slow_transfers_stop_nobody_and_can_go_on(gateway):
    link, sent = gateway.link("get_object", "large"), 3 * MIB
    with Crowd(gateway.port) as crowd:
        downloads = [crowd.download(link) for _ in range(200)]
        uploads = [
            crowd.upload(gateway.link("put_object", f"stalled-{n}"), len(LARGE), LARGE[:sent])
            for n in range(50)
        ]
        replies = [reply_on(each) for each in downloads]
        assert {reply.status for reply in replies} == {200}
        crowd.crawl(downloads[-20:], lambda each: each.recv(25_000), every_s=0.1)
        gateway.assert_serves()

        assert replies[0].read() == LARGE
        uploads[0].sendall(LARGE[sent:])
        assert reply_on(uploads[0]).status == 200
        assert read(gateway.s3, gateway.bucket, "stalled-0") == LARGE
        for reply in replies:
            reply.close()
    gateway.assert_lacks("stalled-1")


def test_clients_that_hang_up_free_their_places(gateway):
    link = gateway.link("get_object", "large")
    for _ in range(2):
        with Crowd(gateway.port) as crowd:
            downloads = [crowd.download(link) for _ in range(MORE_THAN_ITS_PLACES)]
            downloads[0].recv(1)
            gateway.assert_is_live()
    gateway.assert_serves()


def test_stalled_requests_give_their_places_to_those_that_wait(gateway):
    link = gateway.link("put_object", "stalled")
    with Crowd(gateway.port) as crowd:
        for _ in range(MORE_THAN_ITS_PLACES):
            crowd.upload(link, MIB, b"x")
        gateway.assert_serves()


def test_a_wait_for_a_place_ends_in_slow_down(gateway):
    link = gateway.link("put_object", "crawling")
    with Crowd(gateway.port) as crowd:
        uploads = []
        crowd.crawl(uploads, lambda each: each.send(b"x"), every_s=0.3)
        for _ in range(PLACES):  # The invitation shows that an upload has its place.
            upload = crowd.upload(link, MIB, headers={"Expect": "100-continue"})
            assert upload.recv(100).startswith(b"HTTP/1.1 100")
            uploads.append(upload)
        gateway.assert_is_live()
        reply = reply_on(crowd.download(gateway.link("get_object", "large")))
        assert reply.status == 503
        assert b"<Code>SlowDown</Code>" in reply.read()
    gateway.assert_serves()


def test_more_silent_connections_than_files_stop_nobody(gateway):
    with Crowd(gateway.port) as crowd:
        for number in range(FILE_LIMIT + 300):
            crowd.connect(b"GET /half" if number % 2 else b"")
        gateway.assert_serves()


def test_connections_that_never_begin_tls_stop_nobody(store, stocked):
    authority, cert = trustme.CA(), store.root / "crowded.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(cert)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    authority.configure_trust(context)
    flags = f"--tls-cert={cert}", f"--tls-key={cert}"
    with limited_gateway(store, *flags) as (_, port), Crowd(port) as crowd:
        for _ in range(FILE_LIMIT + 300):
            crowd.connect()
        with context.wrap_socket(crowd.connect(), server_hostname="127.0.0.1") as probe:
            probe.sendall(head("GET", f"https://127.0.0.1:{port}/_livez"))
            assert reply_on(probe).status == 200


def test_idle_clients_are_cut_and_slow_ones_are_not(impatient):
    link = impatient.link("get_object", "large")
    with Crowd(impatient.port) as crowd:
        silent, half_asked = crowd.connect(), crowd.connect(b"GET /half")
        idle_upload = crowd.upload(impatient.link("put_object", "idle"), MIB, bytes(KIB))
        idle_download, slow_download = crowd.download(link), reply_on(crowd.download(link))
        slow_upload = crowd.upload(impatient.link("put_object", "slow"), 30)
        probe, taken = crowd.connect(), b""
        for _ in range(30):
            time.sleep(0.2)
            slow_upload.sendall(b"x")
            taken += slow_download.read(32 * KIB)
            probe.sendall(head("GET", f"{impatient.url}/_livez"))
            assert reply_on(probe).read() == b"ok\n"
        assert reply_on(slow_upload).status == 200
        assert taken + slow_download.read() == LARGE
        assert [read_until_cut(each) for each in (silent, half_asked, idle_upload)] == [0, 0, 0]
        assert read_until_cut(idle_download) < len(LARGE)
    impatient.assert_lacks("idle")


def test_an_object_can_have_the_most_metadata_entries(gateway):
    metadata = {f"name-{n}": "v" * 40 for n in range(MAX_METADATA_ENTRIES)}
    name = {"Bucket": gateway.bucket, "Key": "described"}
    gateway.s3.put_object(**name, Body=b"x", Metadata=metadata)
    with Crowd(gateway.port) as crowd:  # Python's own client takes only 100 headers.
        connection = crowd.connect(head("HEAD", gateway.link("head_object", "described")))
        with connection.makefile("rb") as reply:
            lines = list(iter(reply.readline, b"\r\n"))
    assert sum(line.lower().startswith(b"x-amz-meta-") for line in lines) == len(metadata)
    too_many = metadata | {"another": "v"}
    assert refusal(gateway.s3.put_object, **name, Metadata=too_many) == "MetadataTooLarge"
