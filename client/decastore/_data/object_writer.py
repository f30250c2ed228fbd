"""Puts an object: takes a lease, stores the data, and commits.

Readers see the version only after the commit, so a put that fails earlier leaves the old version in
place, and only garbage for gc.

If a cluster fails during a put, what has been stored can be read but has no margin left. The
coordinator then answers the commit by asking for it to be *recoded*: read back from the nodes and
stored again over the clusters that are up. That works for a pipe too, which cannot be read twice.
"""

from collections.abc import AsyncGenerator, Callable, Mapping, Sequence
from contextlib import AsyncExitStack, aclosing, suppress
from functools import partial

from msgspec.structs import replace

from decastore._data.extent_reader import ExtentReader
from decastore._data.group_commit import Member
from decastore._data.pack_writer import MAX_RECODINGS, may_pack, put_pack
from decastore._data.part_writer import PartWriter, abort, aborted_on_failure
from decastore._data.small_objects import SmallObject
from decastore._data.sources import Source
from decastore._results import Progress, PutResult
from decastore._session import Session
from decastore_protocol.api import coordinator as api
from decastore_protocol.api.buckets import ADD_PART, BEGIN_PART, AddPart, MultipartName, StoredPart
from decastore_protocol.errors import DataUnavailable, UnknownRoute, WriteRefused
from decastore_protocol.formats.bucket_settings import SETTINGS_BUCKET
from decastore_protocol.formats.records import Extent, Part
from decastore_protocol.limits import PACK_BELOW_BYTES, check_key, check_metadata


async def put_object(
    session: Session,
    name: api.BeginUpload,
    source: Source,
    metadata: Mapping[str, str],
    *,
    require_full: bool,
    progress: Progress | None,
    attributes: Callable[[], dict[str, str]] = dict,
    condition: api.Condition | None = None,
) -> PutResult:
    """Stores `source` as a new version of the key. Small puts that overlap share a pack.

    `attributes` is called after all of `source` has been read, so it can return its checksums.
    """
    check_key(name.key)
    check_metadata(metadata)
    condition = condition or api.Condition()
    alone = partial(
        put_alone, session, name, source, metadata, attributes, condition, require_full, progress
    )
    if may_pack(session) and not require_full and name.bucket != SETTINGS_BUCKET:
        async with source.if_shorter_than(PACK_BELOW_BYTES) as data:
            if data is not None:
                small = SmallObject(
                    name.bucket,
                    name.key,
                    data,
                    metadata,
                    attributes(),
                    condition,
                    name.existing_bucket,
                )
                member = Member(
                    small, len(data), small.request_bytes(), partial(_put_group, session)
                )
                stored = await session.small_puts.write(member, alone)
                if progress and data and member.outcome.done() and member.outcome.result():
                    progress(len(data), len(data))
                return stored
    return await alone()


async def _put_group(session: Session, group: Sequence[Member[SmallObject, PutResult]]) -> None:
    members = {member.item: member for member in group}

    def is_wanted(small: SmallObject) -> bool:
        return not members[small].outcome.cancelled()

    # If the pack is refused, each put tries alone, and gets an error that names its own key.
    with suppress(WriteRefused):
        for small, outcome in await put_pack(session, list(members), is_wanted=is_wanted) or ():
            members[small].settle(outcome)


async def put_alone(
    session: Session,
    name: api.BeginUpload,
    source: Source,
    metadata: Mapping[str, str],
    attributes: Callable[[], dict[str, str]],
    condition: api.Condition,
    require_full: bool,
    progress: Progress | None,
) -> PutResult:
    """Stores `source` in a blob of its own, and aborts the upload if anything fails."""
    recodings, layout = 0, None
    async with AsyncExitStack() as earlier_uploads:
        while True:
            upload = await session.coordinators.call(api.BEGIN_UPLOAD, name)
            writer = PartWriter(session, name, upload, require_full=require_full, progress=progress)
            async with aborted_on_failure(session, upload.version):
                part, last = await writer.write(0, source, layout)
                commit = api.CommitUpload(
                    upload.version, (part,), last, dict(metadata), attributes(), condition
                )
                outcome = await _offer(session, commit, require_full, recodings)
            if outcome.committed:
                break
            # The next upload reads from this one, which must stay alive until then.
            earlier_uploads.push_async_callback(abort, session, upload.version)
            await earlier_uploads.enter_async_context(writer.keeping_lease())
            stored = _stored_bytes(session, name.key, upload.version, part, outcome)
            source = Source(await earlier_uploads.enter_async_context(aclosing(stored)))
            progress, recodings, layout = None, recodings + 1, outcome.layouts[part.profile]
    missing_nodes = writer.missing_nodes.union(outcome.committed.unsealed)
    return PutResult(
        bucket=name.bucket,
        key=name.key,
        size=part.size_bytes,
        version=upload.version,
        stored_bytes=writer.stored_bytes,
        degraded=bool(missing_nodes),
        missing_nodes=tuple(sorted(missing_nodes)),
        survives=outcome.survives,
        version_id=outcome.version_id,
    )


async def commit_multipart(
    session: Session, name: MultipartName, commit: api.CommitUpload, parts: Sequence[StoredPart]
) -> api.CommitOutcome:
    """Commits these parts of a multipart upload.

    Its id is the version's, so parts are recoded within it, as further attempts at them. Each is
    recorded when it is done, so a caller that gives up and tries again goes on from there.
    """
    recodings = 0
    while not (outcome := await _offer(session, commit, False, recodings)).committed:
        stale = set(outcome.recode)
        parts = [
            await _recode_part(session, name, each, outcome) if each.part in stale else each
            for each in parts
        ]
        commit, recodings = replace(commit, parts=tuple(p.part for p in parts)), recodings + 1
    return outcome


async def _recode_part(
    session: Session, name: MultipartName, old: StoredPart, outcome: api.CommitOutcome
) -> StoredPart:
    begun = await session.coordinators.call(BEGIN_PART, name)
    writer = PartWriter(session, api.BeginUpload(name.bucket, name.key), begun.upload)
    layout = outcome.layouts[old.part.profile]
    async with aclosing(_stored_bytes(session, name.key, name.version, old.part, outcome)) as data:
        part, last = await writer.write(begun.attempt, Source(data, old.part.size_bytes), layout)
    new = replace(old, part=part)
    await session.coordinators.call(ADD_PART, AddPart(name.version, new, last))
    return new


async def _stored_bytes(
    session: Session, key: str, version: str, part: Part, outcome: api.CommitOutcome
) -> AsyncGenerator[memoryview, None]:
    reader = ExtentReader(session, key, [Extent.whole(version, part)], outcome.profiles)
    try:
        async with aclosing(reader.views(range(part.size_bytes))) as views:
            async for view in views:
                yield view
    except DataUnavailable as error:
        raise WriteRefused(
            f"More nodes failed while the put was going around an outage. {error}\n"
            "Nothing was committed, and any earlier version stays."
        ) from None


async def _offer(
    session: Session, commit: api.CommitUpload, require_full: bool, recodings: int
) -> api.CommitOutcome:
    offer = api.OfferUpload(commit, require_full, can_recode=recodings < MAX_RECODINGS)
    try:
        return await session.coordinators.call(api.OFFER_UPLOAD, offer)
    except UnknownRoute:  # A coordinator of the first release.
        return api.CommitOutcome(await session.coordinators.call(api.COMMIT_UPLOAD, commit), None)
