"""The calls that give out data keys, and that describe, export and change the store key.

A rotation encrypts the wrapping keys with the new store key, and adds a wrapping key for new data.
That is one transaction, and touches no object, seal or backup: they name wrapping keys, which stay.

Its order keeps a key that opens the keyring in every coordinator's file throughout. The operator
has the new key first. Each coordinator then adds it to its file. The keyring changes, and goes to
the nodes. Only when every cluster has it does a coordinator drop the former key.
"""

from contextlib import nullcontext, suppress

from msgspec.structs import replace

from decastore_coordinator.encryption import keyring, policy
from decastore_coordinator.encryption.key_file import locked
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.recovery.progress import recovery_progress
from decastore_coordinator.state import State
from decastore_protocol.api import encryption as api
from decastore_protocol.errors import Conflict, NotFound, Unreachable, WrongKey
from decastore_protocol.formats.encryption import (
    MAX_WRAPPING_KEYS,
    Keyring,
    Wrapped,
    merged_keyrings,
)
from decastore_protocol.key_wrapping import fingerprint, random_bytes
from decastore_protocol.net.transport import Nothing
from decastore_protocol.runtime import ids


async def unwrap_keys(state: State, request: api.WrappedKeys) -> api.UnwrappedKeys:
    async def unwrap(wrapped: Wrapped) -> bytes | None:
        try:
            return await keyring.unwrap_data_key(state, wrapped)
        except (WrongKey, Unreachable):
            if not keyring.is_abandoned(state, wrapped):
                raise
            return None

    return api.UnwrappedKeys(tuple([await unwrap(each) for each in request.keys]))


async def describe(state: State, _: Nothing) -> api.StoreKeyInfo:
    await state.registry.exchange()
    if (ring := (await state.descriptors.refresh()).keyring) is None:
        return api.StoreKeyInfo(None, policy.covers_all(state), False, 0, ())
    if obstacle := state.keys.obstacle(ring):
        raise WrongKey(obstacle)
    holders, node_map = keyring.holders_of(state, ring), await state.membership.node_map()
    behind = (n.member.name for n in node_map if n.in_service and n.member.id not in holders)
    rotations = ring.number - 1
    return api.StoreKeyInfo(
        ring.store_key, ring.covers_all, ring.is_exported, rotations, tuple(sorted(behind))
    )


async def export(state: State, _: Nothing) -> api.StoreKey:
    ring = (await state.descriptors.refresh()).keyring or await keyring.ready(state)
    return api.StoreKey(state.keys.store_key(ring.store_key))


async def note_export(state: State, saved: api.StoreKeyName) -> api.StoreKeyInfo:
    def edit(ring: Keyring | None) -> Keyring:
        if ring is None or ring.store_key != saved.fingerprint:
            raise Conflict("The store key has just been rotated. Export it again.")
        return replace(ring, exported=ring.number)

    await keyring.change(state, edit)
    return await describe(state, Nothing())


async def add(state: State, new: api.StoreKey) -> Nothing:
    ring = _existing(await _settled_keyring(state))
    try:
        present = state.keys.store_key(ring.store_key)
    except WrongKey:
        if fingerprint(new.secret) != ring.store_key:
            raise
        present = new.secret  # This coordinator has missed the rotation, which is being repeated.
    state.keys.add(new.secret, present)
    return Nothing()


async def rotate(state: State, new: api.StoreKeyName) -> api.StoreKeyInfo:
    await _settled_keyring(state)
    store_key = state.keys.store_key(new.fingerprint)

    def edit(found: Keyring | None) -> Keyring:
        ring = _existing(found)
        if all(ring.keys[name].store_key == new.fingerprint for name in ring.needed):
            return ring
        if len(ring.keys) >= MAX_WRAPPING_KEYS:
            raise Conflict(f"A store key can be rotated {MAX_WRAPPING_KEYS - 1} times at most.")
        number = ring.number + 1
        keys = dict(ring.keys)
        for name, entry in ring.keys.items():
            with nullcontext() if name in ring.needed else suppress(WrongKey):
                key = state.keys.wrapping_key(ring, name)
                keys[name] = locked(store_key, name, key, entry.number, number)
        return _with_new_key(replace(ring, keys=keys, exported=number), store_key)

    ring = await keyring.change(state, edit)
    await keyring.publish(state, ring)
    holders, node_map = keyring.holders_of(state, ring), await state.membership.node_map()
    told = {node.member.cluster for node in node_map if node.member.id in holders}
    latest = await state.descriptors.refresh()
    if told >= set(latest.clusters) and _existing(latest.keyring).store_key == new.fingerprint:
        state.keys.drop_before(store_key)
    return await describe(state, Nothing())


async def abandon(state: State, lost: api.StoreKeyName) -> api.StoreKeyInfo:
    """A rebuild then passes over the seals that need the lost key, and gc may free their blobs."""
    await state.registry.exchange()

    def edit(found: Keyring | None) -> Keyring:
        ring = _existing(found)
        numbers = [each.number for each in ring.keys.values() if each.store_key == lost.fingerprint]
        if not numbers:
            raise NotFound(f"The store key is {ring.store_key}, and not {lost.fingerprint}.")
        if max(numbers) <= ring.abandoned:
            return ring
        with suppress(WrongKey):
            state.keys.store_key(lost.fingerprint)
            raise Conflict("The coordinator has that key. Save it: decastore store-key export FILE")
        return _with_new_key(replace(ring, abandoned=max(numbers)), state.keys.first_key())

    await keyring.change(state, edit)
    return await describe(state, Nothing())


async def check_backup(state: State, backup: api.BackupKeys) -> Nothing:
    """The nodes' keyring counts too. After a rotation it is what opens an earlier backup."""
    await state.registry.exchange()
    ours = await state.descriptors.refresh()
    known = ours.keyring if ours.store == backup.descriptor.store else None
    if obstacle := state.keys.obstacle(merged_keyrings(known, backup.descriptor.keyring)):
        hint = "" if known else " If the key was rotated after the backup, start the nodes first."
        raise WrongKey(f"{obstacle}{hint} Nothing was changed. {keyring.IF_LOST}")
    return Nothing()


async def _settled_keyring(state: State) -> Keyring | None:
    """During a recovery, a node that is yet to be read may know of a later rotation."""
    await state.registry.require_vouched_for()
    if progress := await recovery_progress(state):
        raise Conflict(f"The store key cannot be rotated during a recovery. {progress.note}")
    return (await state.descriptors.refresh()).keyring


def _with_new_key(ring: Keyring, store_key: bytes) -> Keyring:
    name, number = ids.random_hex(8), ring.number + 1
    keys = ring.keys | {name: locked(store_key, name, random_bytes(), number, number)}
    return replace(ring, keys=dict(sorted(keys.items())))


def _existing(ring: Keyring | None) -> Keyring:
    if ring is None:
        raise NotFound(
            "The store has no key yet, since nothing was encrypted. To make one, run: "
            "decastore store-key export FILE"
        )
    return ring


ENDPOINTS: Endpoints = (
    Endpoint(api.UNWRAP_KEYS, unwrap_keys),
    Endpoint(api.DESCRIBE_STORE_KEY, describe, any_phase=True),
    Endpoint(api.EXPORT_STORE_KEY, export),
    Endpoint(api.NOTE_EXPORT, note_export),
    Endpoint(api.ADD_STORE_KEY, add),
    Endpoint(api.ROTATE_STORE_KEY, rotate),
    Endpoint(api.ABANDON_STORE_KEY, abandon, any_phase=True),
    Endpoint(api.CHECK_BACKUP_KEYS, check_backup, any_phase=True),
)
