"""Clients of the gateway that `up` starts, and of a second one with TLS."""

import pytest
import trustme

from decastore_deploy.ports import free_ports, is_listening
from tests.support.processes import wait_until
from tests.support.s3 import new_bucket, s3_client


@pytest.fixture(scope="module")
def s3(store):
    return s3_client(store)


@pytest.fixture(scope="module")
def https(store):
    """The URL, and the authority's certificate."""
    authority, ca, cert = trustme.CA(), store.root / "ca.pem", store.root / "cert.pem"
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(cert)
    [port] = free_ports(1)
    with store.spawn(
        "s3", f"--port={port}", f"--tls-cert={cert}", f"--tls-key={cert}", stderr=None
    ) as gateway:
        try:
            wait_until(lambda: is_listening(port))
            yield f"https://127.0.0.1:{port}", str(ca)
        finally:
            gateway.terminate()


@pytest.fixture
def bucket(s3):
    return new_bucket(s3)
