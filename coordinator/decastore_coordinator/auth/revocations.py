"""The record of revoked tokens and access keys.

The nodes keep a copy in the registry, so restoring an old backup cannot bring a credential back.
"""

import hashlib
from collections.abc import Mapping

from decastore_coordinator.catalog.schema import ACCESS_KEYS, REVOCATIONS, TOKENS, Revocations
from decastore_coordinator.catalog.tables import Catalog, Transaction
from decastore_protocol.formats.registry import merged_revocations


def token_fingerprint(digest: bytes) -> str:
    """Identifies a token by its digest and not by its name, which a new token may reuse."""
    return hashlib.sha256(b"token " + digest).hexdigest()[:32]


def key_fingerprint(key_id: str) -> str:
    return hashlib.sha256(f"access key {key_id}".encode()).hexdigest()[:32]


async def record(transaction: Transaction, fingerprint: str) -> None:
    known = (await transaction.get(REVOCATIONS, "") or Revocations()).fingerprints
    latest = {fingerprint: max(known.values(), default=0) + 1}
    transaction.put(REVOCATIONS, "", Revocations(merged_revocations(known, latest)))


async def learn(catalog: Catalog, revoked: Mapping[str, int]) -> None:
    """Applies the revocations that a node knows of.

    The credentials are deleted before the revocations are recorded, so that an interruption cannot
    leave one that is recorded as revoked and still works.
    """
    async for name, token in catalog.walk(TOKENS):
        if token_fingerprint(token.digest) in revoked:
            await catalog.delete(TOKENS, name)
    async for key_id, _ in catalog.walk(ACCESS_KEYS):
        if key_fingerprint(key_id) in revoked:
            await catalog.delete(ACCESS_KEYS, key_id)

    async def attempt(transaction: Transaction) -> None:
        known = (await transaction.get(REVOCATIONS, "") or Revocations()).fingerprints
        transaction.put(REVOCATIONS, "", Revocations(merged_revocations(known, revoked)))

    await catalog.transact(attempt)
