"""Looks up access keys, and says what one may do."""

from decastore.backend import Backend
from decastore_gateway.errors import S3Error
from decastore_protocol.api.buckets import GET_KEY, KeyId
from decastore_protocol.api.reports import AccessKeyInfo
from decastore_protocol.errors import NotFound
from decastore_protocol.grants import first_access_key

MAX_ID_CHARACTERS = 128


class Keys:
    def __init__(self, backend: Backend, token: str) -> None:
        self._backend = backend
        key_id, secret = first_access_key(token)
        self._own = AccessKeyInfo(key_id, False, None, 0.0, secret)

    async def find(self, key_id: str) -> AccessKeyInfo:
        """Returns the key with its secret. Nothing is cached, so a revocation holds at once."""
        if key_id == self._own.id:
            return self._own
        try:
            if key_id.isascii() and len(key_id) <= MAX_ID_CHARACTERS:
                return await self._backend.call(GET_KEY, KeyId(key_id))
        except NotFound:
            pass
        raise S3Error("InvalidAccessKeyId", "There is no such access key, or it was revoked.")


def denial(key: AccessKeyInfo | None, bucket: str, *, writing: bool) -> S3Error | None:
    """Why the key may not do that in the bucket, or None if it may."""
    if key is None:
        return S3Error("AccessDenied", "The request is not signed, and this is not public.")
    if writing and key.read_only:
        return S3Error("AccessDenied", "This key may only read.")
    if bucket and key.bucket not in (None, bucket):
        return S3Error("AccessDenied", f"This key may only use bucket {key.bucket}.")
    return None
