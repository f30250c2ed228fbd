"""What a token may do at a coordinator, and the grants that a coordinator signs for nodes."""

from contextlib import suppress

from decastore_protocol import world
from decastore_protocol.coordinator_api import Permission, Ticket
from decastore_protocol.errors import AccessDenied
from decastore_protocol.grants import Grant, NodeSecret, Operation, same_secret
from decastore_protocol.limits import GRANT_LIFETIME_S

TICKET_LIFETIME_S = 24 * 3600

_ADMIN = ~Permission.HEARTBEAT


class Signer:
    def __init__(self, store: str, secret: NodeSecret) -> None:
        self._store = store
        self._secret = secret

    def grant(self, operations: Operation, version: str) -> str:
        expires_at = int(world.now() + GRANT_LIFETIME_S)
        return self._secret.sign(self._store, Grant(operations, version, expires_at))

    def ticket(self) -> Ticket:
        grant = Grant(Operation.VIEW, "dashboard", int(world.now() + TICKET_LIFETIME_S))
        return Ticket(self._secret.sign(self._store, grant), grant.expires_at)

    def is_ticket(self, token: str) -> bool:
        with suppress(AccessDenied):
            return bool(self._secret.verify(self._store, token, Operation.VIEW, world.now()))
        return False


class Tokens:
    def __init__(self, admin_token: str, secret: NodeSecret) -> None:
        self._built_in = (
            (admin_token, _ADMIN),
            (secret.heartbeat_token, Permission.HEARTBEAT),
            (secret.metrics_token, Permission.METRICS),
        )

    async def require(self, signer: Signer, token: str, needed: Permission) -> None:
        if needed not in await self._permissions(signer, token):
            raise AccessDenied(f"This needs a token with {needed.name} permission.")

    async def _permissions(self, signer: Signer, token: str) -> Permission:
        for known, permissions in self._built_in:
            if same_secret(token, known):
                return permissions
        if signer.is_ticket(token):
            return Permission.VIEW
        raise AccessDenied(
            "The coordinator does not know this token. Check the token, or a node's secret file."
        )
