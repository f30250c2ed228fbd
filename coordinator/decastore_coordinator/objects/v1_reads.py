"""Lets clients of the first release read versions that have been rewritten or copied.

Such a client knows no extents. It asks for each segment by version and part number, and then reads
whichever segment it is given. So it is shown a manifest whose parts have *aliases* for numbers,
and a request for a segment of such a part is answered with the blob's segment.

The alias is made from the blob's id. If the version moves on to yet another blob during the read,
the alias no longer matches, and the client gets an error and not a stripe of another size.

It cannot read a packed object, which begins in the middle of a stripe, or an encrypted one. It can
still describe or delete one, and is told to upgrade only when it asks for a segment. An encrypted
object's parts always have aliases, so no such request can lead to its ciphertext.
"""

from msgspec.structs import replace

from decastore_coordinator.catalog.schema import MANIFESTS
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.objects import committed
from decastore_coordinator.state import State
from decastore_protocol.api import coordinator as api
from decastore_protocol.errors import UnknownFormat
from decastore_protocol.formats.records import Extent, ManifestV1, Part, SegmentName
from decastore_protocol.phrases import quoted

_ALIAS_BIT = 1 << 31
"""Real part numbers count the attempts at the parts of one upload, and never come near this."""


async def open_object(state: State, request: api.OpenObject) -> api.OpenedObjectV1:
    opened = await committed.open_object(state, request)
    manifest = opened.manifest
    parts = manifest.parts
    if manifest.encryption:
        parts = (Part(_ALIAS_BIT, manifest.size_bytes, manifest.profiles[0]),)
    elif not manifest.in_own_blob:
        parts = tuple(Part(_alias(e), e.size_bytes, e.part.profile) for e in manifest.content)
    fields = {name: getattr(manifest, name) for name in ManifestV1.__struct_fields__}
    shown = replace(ManifestV1(**fields), parts=parts)
    unreadable = manifest.packed or manifest.encryption
    return api.OpenedObjectV1(shown, opened.profiles, None if unreadable else opened.location)


async def locate(state: State, name: SegmentName) -> api.Location:
    if name.part & _ALIAS_BIT and (manifest := await state.catalog.get(MANIFESTS, name.version)):
        if manifest.encryption:
            raise UnknownFormat(
                f"{quoted(manifest.key)} is encrypted, and this client cannot decrypt. "
                "Upgrade decastore."
            )
        if manifest.packed:
            raise UnknownFormat(
                f"{quoted(manifest.key)} is packed with other small objects, which this client "
                "cannot read. Upgrade decastore."
            )
        for extent in manifest.content:
            if _alias(extent) == name.part:
                return await committed.locate(
                    state, SegmentName(extent.blob, extent.part.number, name.index)
                )
    return await committed.locate(state, name)


def _alias(extent: Extent) -> int:
    return _ALIAS_BIT | (int(extent.blob[:8], 16) + extent.part.number) % _ALIAS_BIT


ENDPOINTS: Endpoints = (Endpoint(api.OPEN_OBJECT, open_object), Endpoint(api.LOCATE, locate))
