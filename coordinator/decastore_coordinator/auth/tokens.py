"""Checks what a token may do, and lets admins create and revoke tokens.

Created tokens are looked up in the catalog at every request, so a revocation takes effect at once.
"""

import hashlib
import hmac

from decastore_coordinator.auth import revocations
from decastore_coordinator.catalog.schema import TOKENS, Token
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.recovery.progress import require_current_credentials
from decastore_coordinator.state import State
from decastore_protocol.api import maintenance as api
from decastore_protocol.api.coordinator import GET_TICKET, Permission, Ticket
from decastore_protocol.api.reports import Role, TokenInfo
from decastore_protocol.errors import AccessDenied, Conflict, NotFound
from decastore_protocol.grants import NodeSecret, same_secret
from decastore_protocol.limits import canonical_name
from decastore_protocol.net.transport import Nothing
from decastore_protocol.runtime import wall_clock

_READ_ONLY = Permission.READ | Permission.VIEW | Permission.METRICS
_PERMISSIONS: dict[Role, Permission] = {
    "read-only": _READ_ONLY,
    "read-write": _READ_ONLY | Permission.WRITE,
    "admin": _READ_ONLY | Permission.WRITE | Permission.ADMIN,
}
_MAX_TOKEN_CHARACTERS = 256


class Tokens:
    def __init__(self, admin_token: str, secret: NodeSecret) -> None:
        self._built_in = (
            (admin_token, _PERMISSIONS["admin"]),
            (secret.heartbeat_token, Permission.HEARTBEAT),
            (secret.metrics_token, Permission.METRICS),
        )

    async def require(self, state: State, token: str, needed: Permission) -> None:
        if needed not in await self._permissions(state, token):
            raise AccessDenied(
                f"This needs a token with {needed.name} permission. An admin can make one with: "
                "decastore token create"
            )

    async def _permissions(self, state: State, token: str) -> Permission:
        for known, permissions in self._built_in:
            if same_secret(token, known):
                return permissions
        if state.signer.is_ticket(token):
            return Permission.VIEW
        if token.isascii() and len(token) <= _MAX_TOKEN_CHARACTERS:
            if not state.registry.vouched_for and await _stored_token(state, token):
                await require_current_credentials(state)  # This may find the token revoked.
            if stored := await _stored_token(state, token):
                return _PERMISSIONS[stored.role]
        raise AccessDenied(
            "The coordinator does not know this token, or it was revoked. Check the token, or a "
            "node's secret file."
        )


async def _stored_token(state: State, token: str) -> Token | None:
    stored = await state.catalog.get(TOKENS, token.rpartition(".")[0])
    digest = hashlib.sha256(token.encode()).digest()
    return stored if stored and hmac.compare_digest(stored.digest, digest) else None


async def create(state: State, request: api.CreateToken) -> Nothing:
    name = canonical_name(request.name)

    async def attempt(transaction: Transaction) -> None:
        stored = await transaction.get(TOKENS, name)
        if stored is None:
            transaction.put(TOKENS, name, Token(request.digest, request.role, wall_clock.now()))
        elif stored.digest != request.digest:
            raise Conflict(f"There is a token called {name}. Revoke it, or choose another name.")

    await state.catalog.transact(attempt)
    return Nothing()


async def revoke(state: State, request: api.TokenName) -> Nothing:
    async def attempt(transaction: Transaction) -> str:
        if (token := await transaction.get(TOKENS, request.name)) is None:
            raise NotFound(f"There is no token {request.name!r}. See: decastore token list")
        transaction.delete(TOKENS, request.name)
        fingerprint = revocations.token_fingerprint(token.digest)
        await revocations.record(transaction, fingerprint)
        return fingerprint

    await state.registry.publish_revocation(await state.catalog.transact(attempt))
    return Nothing()


async def list_tokens(state: State, _: Nothing) -> api.TokenList:
    found = [TokenInfo(name, t.role, t.created_at) async for name, t in state.catalog.walk(TOKENS)]
    return api.TokenList(tuple(found))


async def issue_ticket(state: State, _: Nothing) -> Ticket:
    """Returns a temporary credential that opens the dashboard and nothing else."""
    return state.signer.ticket()


ENDPOINTS: Endpoints = (
    Endpoint(api.CREATE_TOKEN, create),
    Endpoint(api.REVOKE_TOKEN, revoke),
    Endpoint(api.LIST_TOKENS, list_tokens),
    Endpoint(GET_TICKET, issue_ticket, any_phase=True),
)
