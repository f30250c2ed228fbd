"""Grants: short-lived permissions, signed by a coordinator, that nodes honour.

A grant is the text `1.OPERATIONS.VERSION.EXPIRY.SIGNATURE`. The signature is an HMAC of the rest
and of the store's id, so a node can verify a grant without asking a coordinator, and a client can
neither alter one nor use it in another store.

Coordinators and nodes share one secret. It is never sent; each use has a key derived from it.
"""

import enum
import hmac
from dataclasses import dataclass

from decastore_protocol.errors import AccessDenied

EXPIRED_MESSAGE = "The grant has expired. Ask a coordinator for a new one."
ANY_VERSION = "*"


class Operation(enum.Flag):
    READ = 1
    WRITE = 2
    CHECK = 4
    LIST = 8
    DELETE = 16
    IDENTIFY = 32
    SEAL = 64
    VIEW = 128
    """Look at the dashboard. Coordinators honour it, and nodes have no use for it."""


@dataclass(frozen=True)
class Grant:
    operations: Operation
    version: str
    """The one version of one object that the grant is for, or ANY_VERSION."""
    expires_at: int
    """In seconds since the epoch by the coordinator's clock, which nodes learn from heartbeats."""

    def require(self, operation: Operation, *, expired: bool) -> None:
        if expired:
            raise AccessDenied(EXPIRED_MESSAGE)
        if operation not in self.operations:
            raise AccessDenied(f"The grant does not allow {operation.name}.")

    def require_version(self, version: str) -> None:
        if self.version not in (version, ANY_VERSION):
            raise AccessDenied("The grant is for another object.")


class NodeSecret:
    """The secret of a store's servers, and what is derived from it."""

    def __init__(self, secret: str) -> None:
        self._grant_key = hmac.digest(secret.encode(), b"grants", "sha256")
        self._access_key = hmac.digest(secret.encode(), b"access keys", "sha256")
        self.heartbeat_token = hmac.digest(secret.encode(), b"heartbeats", "sha256").hex()
        self.metrics_token = hmac.digest(secret.encode(), b"metrics", "sha256").hex()

    def access_key_secret(self, store: str, key_id: str) -> str:
        """Derives an S3 key's secret, so that neither the catalog nor a backup has to hold it."""
        return hmac.digest(self._access_key, f"{store}.{key_id}".encode(), "sha256").hex()[:40]

    def sign(self, store: str, grant: Grant) -> str:
        claims = f"1.{grant.operations.value}.{grant.version}.{grant.expires_at}"
        return f"{claims}.{self._signature(store, claims)}"

    def verify(self, store: str, token: str, operation: Operation, now: float) -> Grant:
        """The grant in `token`, if it allows `operation` now. Raises AccessDenied."""
        grant = self.authenticate(store, token)
        grant.require(operation, expired=now > grant.expires_at)
        return grant

    def authenticate(self, store: str, token: str) -> Grant:
        """The grant in `token`, if it is genuine. The caller must still call its `require`."""
        claims, _, signature = token.rpartition(".")
        if not (token.isascii() and same_secret(signature, self._signature(store, claims))):
            raise AccessDenied("The request has no valid grant. Ask a coordinator for one.")
        form, operations, version, expires_at = claims.split(".", 3)
        if form != "1":
            raise AccessDenied(f"The grant has format version {form}. Upgrade this node.")
        return Grant(Operation(int(operations)), version, int(expires_at))

    def _signature(self, store: str, claims: str) -> str:
        return hmac.digest(self._grant_key, f"{store}.{claims}".encode(), "sha256").hex()


def first_access_key(admin_token: str) -> tuple[str, str]:
    """The id and the secret of the S3 key that goes with a gateway's own token."""
    key_id, secret = (
        hmac.digest(admin_token.encode(), use, "sha256").hex() for use in (b"id", b"secret")
    )
    return f"DECA{key_id[:16].upper()}", secret[:40]


def s3_environment(endpoint_url: str, admin_token: str) -> dict[str, str]:
    key_id, secret = first_access_key(admin_token)
    return {
        "AWS_ENDPOINT_URL": endpoint_url,
        "AWS_ACCESS_KEY_ID": key_id,
        "AWS_SECRET_ACCESS_KEY": secret,
        "AWS_DEFAULT_REGION": "us-east-1",
    }


def same_secret(given: str, expected: str) -> bool:
    """Compare in constant time, whatever characters `given` has."""
    return hmac.compare_digest(given.encode(errors="replace"), expected.encode())
