"""A transport that the caller passes in carries the client's requests, and the client closes it."""

import pytest

from decastore import BlockingClient, Client, SettingsError

URL = "http://127.0.0.1:1"


class Posted(Exception):
    pass


class FakeTransport:
    closed = False

    def post(self, url, headers, body, stall_s):
        raise Posted(url)

    async def close(self):
        self.closed = True


async def test_a_client_uses_and_closes_the_transport():
    transport = FakeTransport()
    async with Client(URL, "token", transport=transport) as client:
        with pytest.raises(Posted, match=URL):
            await client.stat("key")
        assert not transport.closed
    assert transport.closed


def test_a_blocking_client_uses_and_closes_the_transport():
    transport = FakeTransport()
    with BlockingClient(URL, "token", transport=transport) as client:
        with pytest.raises(Posted, match=URL):
            client.stat("key")
        assert not transport.closed
    assert transport.closed


@pytest.mark.parametrize("kind", [Client, BlockingClient])
def test_certificates_that_would_be_ignored_are_refused(kind):
    with pytest.raises(SettingsError, match="ca_file"):
        kind(URL, "token", ca_file="ca.pem", transport=FakeTransport())
