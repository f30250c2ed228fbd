"""Moves stored versions into a new pack, for packing, compaction and reshapes alike.

They are read, stored as one blob, read back and switched over. The coordinator's `packs.repacks`
says why that is safe.
"""

from dataclasses import dataclass, field

from decastore._bulk.reader import read_batch
from decastore._data.pack_writer import lay_out, pack_name
from decastore._data.part_writer import PartWriter, abort, aborted_on_failure
from decastore._data.sources import Source
from decastore._rate_limiter import RateLimiter
from decastore._session import Session
from decastore_protocol.api import packs as api
from decastore_protocol.api.coordinator import OpenedObject
from decastore_protocol.api.reports import Unrecoverable
from decastore_protocol.errors import DataUnavailable, LeaseExpired
from decastore_protocol.formats.records import Extent, Manifest
from decastore_protocol.runtime import ids


@dataclass
class Repacked:
    objects: int = 0
    bytes_read: int = 0
    bytes_written: int = 0
    busy: bool = False
    """Another client is at these versions, or they changed meanwhile. A later pass may get them."""
    to_free: tuple[str, ...] = ()
    unreadable: dict[str, Unrecoverable] = field(default_factory=dict)
    """By version."""


async def repack(session: Session, plan: api.PackPlan, limiter: RateLimiter) -> Repacked:
    """Raises WriteRefused if the nodes cannot take a pack that is safe enough."""
    blob, done = ids.random_hex(16), Repacked()
    begun = await session.coordinators.call(api.BEGIN_REPACK, api.BeginRepack(blob, plan.versions))
    if begun.upload is None:
        return Repacked(busy=begun.busy)
    name = pack_name(len(begun.manifests))
    writer = PartWriter(session, name, begun.upload, require_full=True, verify=True)
    try:
        async with aborted_on_failure(session, blob):
            async with writer.keeping_lease():
                coded_bytes = begun.upload.coded.profile.stored_bytes(plan.size_bytes)
                await limiter.admit(plan.size_bytes + coded_bytes)
                contents = await _read(session, begun, done)
            readable = [each for each in begun.manifests if each.content in contents]
            # What is readable of one blob stays with the rest, or it would move at every pass.
            if not readable or (done.unreadable and len({each.blobs for each in readable}) == 1):
                await abort(session, blob)
                return done
            data, slots = lay_out(contents.values())
            slot_of, done.bytes_read = dict(zip(contents, slots, strict=True)), len(data)
            part, last = await writer.write(0, Source(data))
            moved = (api.MovedObject(m.version, m.blobs[0], slot_of[m.content]) for m in readable)
            request = api.SwitchPack(api.WrittenPack(blob, part, last), tuple(moved))
            switched = await session.coordinators.call(api.SWITCH_PACK, request)
        done.objects, done.to_free = switched.objects, switched.to_free
        done.busy = switched.objects < len(readable)
    except LeaseExpired:  # Another client has taken it over.
        done.busy = True
    done.bytes_written = writer.stored_bytes
    return done


async def _read(
    session: Session, begun: api.RepackBegun, done: Repacked
) -> dict[tuple[Extent, ...], bytes]:
    """Returns the versions' bytes in order, by where they are now, so that copies count once."""
    distinct: dict[tuple[Extent, ...], Manifest] = {}
    for manifest in begun.manifests:
        distinct.setdefault(manifest.content, manifest)
    opened = [OpenedObject(manifest, begun.profiles, None) for manifest in distinct.values()]
    found = {each.manifest.content: data for each, data in await read_batch(session, opened)}
    for manifest in begun.manifests:
        if isinstance(error := found[manifest.content], DataUnavailable):
            done.unreadable[manifest.version] = Unrecoverable(
                manifest.bucket, manifest.key, str(error)
            )
        elif not isinstance(error, bytes):  # It has just been deleted or overwritten.
            done.busy = True
    return {place: data for place in distinct if isinstance(data := found[place], bytes)}
