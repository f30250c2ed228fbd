"""Lets clients of the first release read versions that have been rewritten.

Such a client knows no extents. It asks for each segment by version and part number, and then reads
whichever segment it is given. So it is shown a manifest with one part, whose number is an *alias*
of the blob, and a request for a segment of that part is answered with the blob's segment.

The alias is made from the blob's id. If the version moves on to yet another blob during the read,
the alias no longer matches, and the client gets an error and not a stripe of another size.
"""

from msgspec.structs import replace

from decastore_coordinator.catalog.schema import MANIFESTS
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.objects import committed
from decastore_coordinator.state import State
from decastore_protocol.api import coordinator as api
from decastore_protocol.errors import UnknownFormat
from decastore_protocol.formats.encoding import convert
from decastore_protocol.formats.records import Extent, ManifestV1, SegmentName
from decastore_protocol.phrases import quoted

_ALIAS_BIT = 1 << 31
"""Real part numbers count the attempts at the parts of one upload, and never come near this."""


async def open_object(state: State, request: api.OpenObject) -> api.OpenedObjectV1:
    opened = await committed.open_object(state, request)
    match (manifest := opened.manifest).extents:
        case ():
            parts = manifest.parts
        case (extent,) if extent == Extent.whole(extent.blob, extent.part):
            parts = (replace(extent.part, number=_alias(extent)),)
        case _:
            raise UnknownFormat(
                f"{quoted(manifest.key)} is stored in a form that this client cannot read. "
                "Upgrade decastore."
            )
    shown = convert(replace(manifest, parts=parts, extents=(), generation=0), ManifestV1)
    return api.OpenedObjectV1(shown, opened.profiles, opened.location)


async def locate(state: State, name: SegmentName) -> api.Location:
    if name.part & _ALIAS_BIT and (manifest := await state.catalog.get(MANIFESTS, name.version)):
        for extent in manifest.extents:
            if _alias(extent) == name.part:
                name = SegmentName(extent.blob, extent.part.number, name.index)
    return await committed.locate(state, name)


def _alias(extent: Extent) -> int:
    return _ALIAS_BIT | int(extent.blob[:8], 16)


ENDPOINTS: Endpoints = (Endpoint(api.OPEN_OBJECT, open_object), Endpoint(api.LOCATE, locate))
