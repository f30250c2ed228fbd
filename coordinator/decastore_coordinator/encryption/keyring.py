"""Makes the keyring, and wraps and unwraps with it.

The keyring is part of the descriptor, so the catalog, its backups and every node have it. It is
made when the first object is to be encrypted, and only once nodes have vouched for the catalog: an
old copy would otherwise make a second one.

Nothing is wrapped with a key until every cluster that has a working node has stored that key. So
whichever clusters a rebuild needs for a seal also have the means to open it.
"""

from collections.abc import Callable

from msgspec.structs import replace

from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.encryption.key_file import locked
from decastore_coordinator.shapes import descriptors
from decastore_coordinator.state import State
from decastore_protocol import key_wrapping
from decastore_protocol.api.recovery import RecoveryProgress
from decastore_protocol.config.store_key_files import LOSS_WARNING
from decastore_protocol.errors import (
    CorruptData,
    NeedsUpgrade,
    Unreachable,
    WriteRefused,
    WrongKey,
)
from decastore_protocol.formats.encryption import (
    DataKey,
    Encryption,
    Keyring,
    Wrapped,
    merged_keyrings,
)
from decastore_protocol.phrases import listed
from decastore_protocol.runtime import ids

IF_LOST = "If that key is lost for good, see: decastore store-key abandon --help"

_DATA_KEY = "data key"


async def ready(state: State) -> Keyring:
    """Returns a keyring whose newest key can be used, and makes one if the store has none."""
    keyring = state.descriptor.keyring
    if keyring is None or (state.settings.encrypt and not keyring.covers_all):
        keyring = await _establish(state)
    try:
        state.keys.wrapping_key(keyring, keyring.newest)
    except WrongKey as error:
        raise state.keys.refusal(error) from None
    if keyring.published < keyring.number:
        await publish(state, keyring)
    return keyring


async def publish(state: State, keyring: Keyring) -> None:
    """Raises WriteRefused unless every cluster with a working node has stored the newest key."""
    await state.registry.exchange(retry_now=True)
    node_map, holders = await state.membership.node_map(), holders_of(state, keyring)
    told = {node.member.cluster for node in node_map if node.member.id in holders}
    if not told >= {node.member.cluster for node in node_map if node.writable}:
        node_map = await state.membership.probe()  # Some of them may just have died.
    untold = {node.member.cluster for node in node_map if node.writable} - told
    if untold or not told:
        raise WriteRefused(
            f"No node of {listed(sorted(untold or state.shape.clusters))} has stored the keyring, "
            "so nothing can be encrypted yet. See what is wrong with: decastore status"
        )
    noted = replace(keyring, published=keyring.number)
    await change(state, lambda stored: merged_keyrings(stored, noted) or noted)


def holders_of(state: State, keyring: Keyring) -> set[str]:
    """The ids of the nodes that are known to have the keyring's newest key."""
    return {
        node_id
        for node_id, copy in state.registry.stored_copies().items()
        if copy.descriptor and copy.descriptor.keyring
        if keyring.newest in copy.descriptor.keyring.keys
    }


async def change(state: State, edit: Callable[[Keyring | None], Keyring]) -> Keyring:
    async def attempt(transaction: Transaction) -> Keyring:
        store = await transaction.get(schema.STORE, "")
        if store is None or not store.is_same(state.store):
            raise Unreachable("The catalog has just been replaced.")
        descriptor = await descriptors.load(transaction, store.charter)
        if (keyring := edit(descriptor.keyring)) != descriptor.keyring:
            descriptors.save(transaction, store, replace(descriptor, keyring=keyring))
        return keyring

    keyring = await state.catalog.transact(attempt)
    await state.descriptors.refresh()
    return keyring


async def keep_up(state: State) -> None:
    """Makes the setting `encrypt` the store's own, and raises if the store key is missing."""
    keyring = state.descriptor.keyring
    if obstacle := state.keys.obstacle(keyring):
        raise WrongKey(obstacle)
    covered = keyring is not None and keyring.covers_all
    if state.settings.encrypt and not covered and state.registry.vouched_for:
        await ready(state)


def notes(state: State, recovery: RecoveryProgress | None) -> list[str]:
    """What `status` should say. A recovery that lacks the key has said so already."""
    keyring = state.descriptor.keyring
    if obstacle := state.keys.obstacle(keyring):
        told = recovery is not None and obstacle in recovery.note
        return [] if told else [f"No encrypted object can be read or put. {obstacle}"]
    if keyring and not keyring.is_exported:
        return [f"The store key has not been exported. {LOSS_WARNING}"]
    return []


async def require_store_key(state: State) -> None:
    """For a recovery, which must not begin unless it can read every seal."""
    if obstacle := state.keys.obstacle((await state.descriptors.refresh()).keyring):
        raise WrongKey(f"{obstacle} Nothing was changed. {IF_LOST}")


async def wrap(state: State, plaintext: bytes, purpose: str) -> Wrapped:
    keyring = await ready(state)
    key = state.keys.wrapping_key(keyring, keyring.newest)
    return Wrapped(keyring.newest, key_wrapping.wrap(key, plaintext, purpose))


async def unwrap(state: State, wrapped: Wrapped, purpose: str) -> bytes | None:
    """Returns None if it has been tampered with. Raises WrongKey if a key is missing."""
    keyring = state.descriptor.keyring
    if keyring is None or wrapped.key not in keyring.keys:  # Another coordinator has just made it.
        keyring = (await state.descriptors.refresh()).keyring
    if keyring is None:
        raise WrongKey("The catalog has no keyring. Start all nodes, which keep copies of it.")
    key = state.keys.wrapping_key(keyring, wrapped.key)
    return key_wrapping.unwrap(key, wrapped.ciphertext, purpose)


def is_abandoned(state: State, wrapped: Wrapped) -> bool:
    keyring = state.descriptor.keyring
    return keyring is not None and wrapped.key in keyring.keys and wrapped.key not in keyring.needed


async def wrap_data_key(state: State, key: DataKey, salts: bytes = b"") -> Encryption:
    return Encryption(await wrap(state, key.secret, _DATA_KEY), salts, key.customer)


async def unwrap_data_key(state: State, wrapped: Wrapped) -> bytes:
    try:
        secret = await unwrap(state, wrapped, _DATA_KEY)
    except WrongKey as error:
        raise state.keys.refusal(error) from None
    if secret is None:
        raise CorruptData("The object's data key is damaged in the catalog. Restore a backup.")
    return secret


async def _establish(state: State) -> Keyring:
    if (await state.descriptors.refresh()).format == 1:
        raise NeedsUpgrade.to("encrypt objects")
    await state.registry.require_vouched_for()

    def edit(keyring: Keyring | None) -> Keyring:
        if keyring is None:
            name, key = ids.random_hex(8), key_wrapping.random_bytes()
            keyring = Keyring({name: locked(state.keys.first_key(), name, key, 1, 1)})
        return replace(keyring, covers_all=keyring.covers_all or state.settings.encrypt)

    keyring = await change(state, edit)
    await state.registry.exchange()
    return keyring
