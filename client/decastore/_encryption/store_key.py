"""Exports and changes the store key. The coordinator's `encryption.key_calls` has the protocol."""

import re
from pathlib import Path

from decastore._session import Session
from decastore_protocol.api import encryption as api
from decastore_protocol.config.secret_files import ensure_secret, write_private
from decastore_protocol.config.store_key_files import read_store_keys, store_key_text
from decastore_protocol.errors import Conflict, InvalidRequest, NotFound, Unreachable
from decastore_protocol.key_wrapping import fingerprint
from decastore_protocol.net.transport import Nothing


async def describe(session: Session) -> api.StoreKeyInfo:
    return await session.coordinators.call(api.DESCRIBE_STORE_KEY, Nothing())


async def export(session: Session, path: Path) -> api.StoreKeyInfo:
    key = (await session.coordinators.call(api.EXPORT_STORE_KEY, Nothing())).secret
    text = store_key_text([key])
    if not path.exists():
        write_private(path, text)
    elif not path.is_file() or path.read_bytes() != text.encode():
        raise Conflict(f"{path} exists, and may hold another key. Give a new file.")
    return await session.coordinators.call(api.NOTE_EXPORT, api.StoreKeyName(fingerprint(key)))


async def abandon(session: Session, name: str) -> api.StoreKeyInfo:
    if not re.fullmatch("[0-9a-f]{16}", name):
        raise InvalidRequest(
            "Give the lost key's fingerprint, as the refusal of a rebuild names it."
        )
    return await session.coordinators.call(api.ABANDON_STORE_KEY, api.StoreKeyName(name))


async def rotate(session: Session, path: Path) -> api.StoreKeyInfo:
    """The new key is on the caller's disk before any coordinator hears of it."""
    if (await describe(session)).fingerprint is None:
        raise NotFound("The store has no key to rotate, since nothing has been encrypted yet.")
    ensure_secret(path)
    key, *others = read_store_keys(path)
    if others:
        raise InvalidRequest(f"{path} holds several keys. Give a file with only the new one.")
    coordinators = session.coordinators.one_by_one()
    try:
        for coordinator in coordinators:
            await coordinator.call(api.ADD_STORE_KEY, api.StoreKey(key))
    except Unreachable as error:
        raise Unreachable(
            f"{error}\nThe key was not rotated, since every coordinator must take the new one."
        ) from None
    name = api.StoreKeyName(fingerprint(key))
    return [await each.call(api.ROTATE_STORE_KEY, name) for each in coordinators][-1]
