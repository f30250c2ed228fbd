"""The client's methods for the store key."""

from pathlib import Path

from decastore._arguments import StrPath
from decastore._encryption import store_key
from decastore._session import Session
from decastore_protocol.api.encryption import StoreKeyInfo


class StoreKeyMethods:
    """They need an admin token."""

    _session: Session

    async def store_key(self) -> StoreKeyInfo:
        """Describes the store key. Raises WrongKey if the coordinator lacks it."""
        return await store_key.describe(self._session)

    async def export_store_key(self, path: StrPath) -> StoreKeyInfo:
        """Writes the store key to a new file that only its owner can read.

        Encrypted objects cannot be read without that key, so keep the file away from the store.
        """
        return await store_key.export(self._session, Path(path))

    async def rotate_store_key(self, path: StrPath) -> StoreKeyInfo:
        """Replaces the store key with the one at `path`, which is made if there is no such file.

        No object is rewritten. Every coordinator must be among the client's, and be up. If the call
        is cut short, repeat it with the same file.
        """
        return await store_key.rotate(self._session, Path(path))

    async def abandon_store_key(self, fingerprint: str) -> StoreKeyInfo:
        """Gives up a store key that is lost, so that the store can go on with a new one.

        What that key has encrypted cannot be read, a rebuild leaves it out, and gc may free it.
        """
        return await store_key.abandon(self._session, fingerprint)
