"""Clients of the gateway that `up` starts, and of a second one with TLS."""

import pytest
import trustme

from tests.support.s3 import another_gateway, new_bucket, s3_client


@pytest.fixture(scope="module")
def s3(store):
    return s3_client(store)


@pytest.fixture(scope="module")
def https(store):
    """The URL, and the authority's certificate."""
    authority, ca, cert = trustme.CA(), store.root / "ca.pem", store.root / "cert.pem"
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(cert)
    with another_gateway(store, f"--tls-cert={cert}", f"--tls-key={cert}") as port:
        yield f"https://127.0.0.1:{port}", str(ca)


@pytest.fixture
def bucket(s3):
    return new_bucket(s3)
