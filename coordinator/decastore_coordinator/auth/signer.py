"""Signs grants, which are short-lived permissions that nodes check, and dashboard tickets."""

from contextlib import suppress

from decastore_protocol.api.coordinator import Ticket
from decastore_protocol.errors import AccessDenied
from decastore_protocol.grants import Grant, NodeSecret, Operation
from decastore_protocol.limits import GRANT_LIFETIME_S
from decastore_protocol.runtime import wall_clock

TICKET_LIFETIME_S = 24 * 3600


class Signer:
    def __init__(self, store: str, secret: NodeSecret) -> None:
        self._store = store
        self._secret = secret

    def grant(self, operations: Operation, version: str) -> str:
        expires_at = int(wall_clock.now() + GRANT_LIFETIME_S)
        return self._secret.sign(self._store, Grant(operations, version, expires_at))

    def access_key_secret(self, key_id: str) -> str:
        return self._secret.access_key_secret(self._store, key_id)

    def ticket(self) -> Ticket:
        grant = Grant(Operation.VIEW, "dashboard", int(wall_clock.now() + TICKET_LIFETIME_S))
        return Ticket(self._secret.sign(self._store, grant), grant.expires_at)

    def is_ticket(self, token: str) -> bool:
        with suppress(AccessDenied):
            return bool(self._secret.verify(self._store, token, Operation.VIEW, wall_clock.now()))
        return False
