"""The access keys that S3 clients sign with. A gateway fetches one and its secret per request."""

from decastore_coordinator.auth import revocations
from decastore_coordinator.catalog.schema import ACCESS_KEYS, AccessKey
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.recovery.progress import require_current_credentials
from decastore_coordinator.state import State
from decastore_protocol.api import buckets as api
from decastore_protocol.api.reports import AccessKeyInfo
from decastore_protocol.errors import NotFound
from decastore_protocol.limits import check_bucket
from decastore_protocol.net.transport import Nothing
from decastore_protocol.runtime import wall_clock


async def create(state: State, request: api.CreateKey) -> AccessKeyInfo:
    if request.bucket is not None:
        check_bucket(request.bucket)
    key = AccessKey(request.read_only, request.bucket, wall_clock.now())
    await state.catalog.create(ACCESS_KEYS, request.id, key, unless_in=[ACCESS_KEYS])
    return await _find(state, api.KeyId(request.id))


async def get(state: State, request: api.KeyId) -> AccessKeyInfo:
    await require_current_credentials(state)
    return await _find(state, request)


async def _find(state: State, request: api.KeyId) -> AccessKeyInfo:
    if key := await state.catalog.get(ACCESS_KEYS, request.id):
        return _described(request.id, key, state.signer.access_key_secret(request.id))
    raise NotFound(f"There is no access key {request.id!r}. See: decastore key list")


async def revoke(state: State, request: api.KeyId) -> Nothing:
    await _find(state, request)

    async def attempt(transaction: Transaction) -> None:
        transaction.delete(ACCESS_KEYS, request.id)
        await revocations.record(transaction, revocations.key_fingerprint(request.id))

    await state.catalog.transact(attempt)
    await state.registry.publish_revocation(revocations.key_fingerprint(request.id))
    return Nothing()


async def list_keys(state: State, _: Nothing) -> api.KeyList:
    return api.KeyList(
        tuple([_described(*each, None) async for each in state.catalog.walk(ACCESS_KEYS)])
    )


def _described(key_id: str, key: AccessKey, secret: str | None) -> AccessKeyInfo:
    return AccessKeyInfo(key_id, key.read_only, key.bucket, key.created_at, secret)


ENDPOINTS: Endpoints = (
    Endpoint(api.CREATE_KEY, create),
    Endpoint(api.GET_KEY, get),
    Endpoint(api.REVOKE_KEY, revoke),
    Endpoint(api.LIST_KEYS, list_keys),
)
