"""What a token may do at a coordinator, and the grants that a coordinator signs for nodes."""

from decastore_protocol import world
from decastore_protocol.coordinator_api import Permission
from decastore_protocol.errors import AccessDenied
from decastore_protocol.grants import Grant, NodeSecret, Operation, same_secret
from decastore_protocol.limits import GRANT_LIFETIME_S

_ADMIN = Permission.READ | Permission.WRITE | Permission.ADMIN


class Tokens:
    def __init__(self, admin_token: str, secret: NodeSecret) -> None:
        self._built_in = ((admin_token, _ADMIN), (secret.heartbeat_token, Permission.HEARTBEAT))

    async def require(self, token: str, needed: Permission) -> None:
        for known, permissions in self._built_in:
            if same_secret(token, known):
                if needed not in permissions:
                    raise AccessDenied(f"This needs a token with {needed.name} permission.")
                return
        raise AccessDenied(
            "The coordinator does not know this token. Check the token, or a node's secret file."
        )


class Signer:
    def __init__(self, store: str, secret: NodeSecret) -> None:
        self._store = store
        self._secret = secret

    def grant(self, operations: Operation, version: str) -> str:
        expires_at = int(world.now() + GRANT_LIFETIME_S)
        return self._secret.sign(self._store, Grant(operations, version, expires_at))
