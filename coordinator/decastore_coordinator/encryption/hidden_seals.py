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
    return _must_hide(manifest) and bool(state.keys.obstacle(state.descriptor.keyring))


async def require_key_for(state: State, manifest: Manifest) -> None:
    """Call this before a change is committed, so that it is refused if it could not be sealed."""
    if _must_hide(manifest):
        await keyring.ready(state)


async def hide(state: State, seal: Seal, *, deleted: bool) -> Seal:
    """Returns the seal as a node may have it.

    A tombstone counts even if it cannot be read, so a delete works without the store key.
    """
    manifest = seal.manifest
    if deleted and lacks_key_for(state, manifest):
        # With the lowest generation, it leaves a node the record that a rebuild can read.
        return replace(seal, manifest=replace(_stub(manifest), generation=0))
    if _must_hide(manifest):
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
        if not keyring.is_abandoned(state, seal.hidden):
            raise
        return None
    if record is None:
        return None
    return replace(seal, manifest=decode(record, Manifest), hidden=None)


def _must_hide(manifest: Manifest) -> bool:
    """The seal of a plain version stays readable, so that the version outlives a lost key."""
    return manifest.encryption is not None or manifest.secret_name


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
