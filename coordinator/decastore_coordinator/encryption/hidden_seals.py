"""Encrypts the manifest in a seal, so that a node holds no name, metadata or time.

Nodes and gc need a seal's version, generation and blobs. Those stay readable in a *stub*, which
takes the manifest's place. The stub is made from a list of fields, so a field that a manifest gains
is hidden too. A rebuild believes only the encrypted manifest.
"""

from msgspec.structs import replace

from decastore_coordinator.encryption import keyring
from decastore_coordinator.state import State
from decastore_protocol.errors import WrongKey
from decastore_protocol.formats.encoding import decode, encode
from decastore_protocol.formats.encryption import HIDDEN_BUCKET
from decastore_protocol.formats.records import Manifest, Seal


def lacks_key_for(state: State, manifest: Manifest) -> bool:
    """Whether this coordinator cannot make the version's seal."""
    return _must_hide(state, manifest) and bool(state.keys.obstacle(state.descriptor.keyring))


async def hide(state: State, seal: Seal, *, deleted: bool) -> Seal:
    """Returns the seal as a node may have it.

    A tombstone counts even if it cannot be read, so a delete works without the store key.
    """
    manifest, ring = seal.manifest, state.descriptor.keyring
    if deleted and lacks_key_for(state, manifest):
        return replace(seal, manifest=_stub(manifest))
    # A marker has no data key, and may have the name of an object that has one.
    if _must_hide(state, manifest) or (manifest.marker and ring and not state.keys.obstacle(ring)):
        hidden = await keyring.wrap(state, encode(manifest), _purpose(seal))
        return replace(seal, manifest=_stub(manifest), hidden=hidden)
    return seal


async def reveal(state: State, seal: Seal) -> Seal | None:
    """Returns None for a seal that is as good as damaged. Raises WrongKey if a key is missing."""
    if seal.hidden is None:
        return None if seal.manifest.bucket == HIDDEN_BUCKET else seal
    try:
        record = await keyring.unwrap(state, seal.hidden, _purpose(seal))
    except WrongKey:
        ring, name = state.descriptor.keyring, seal.hidden.key
        if ring is None or name not in ring.keys or name in ring.needed:
            raise
        return None  # Its key has been abandoned. A rebuild keeps the shards of such a version.
    if record is None:
        return None
    return replace(seal, manifest=decode(record, Manifest), hidden=None)


def _must_hide(state: State, manifest: Manifest) -> bool:
    ring = state.descriptor.keyring
    everything = ring.covers_all if ring else state.settings.encrypt and state.descriptor.format > 1
    return everything or manifest.encryption is not None


def _stub(manifest: Manifest) -> Manifest:
    return Manifest(
        bucket=HIDDEN_BUCKET,
        key="",
        version=manifest.version,
        parts=manifest.parts[:1],
        committed_at=0.0,
        sequence=0,
        extents=manifest.extents,
        generation=manifest.generation,
        origin=manifest.origin,
    )


def _purpose(seal: Seal) -> str:
    return f"seal {seal.store} {seal.manifest.version} {seal.manifest.generation}"
