"""Puts an object: takes a lease, stores the data, and commits.

Readers see the version only after the commit, so a put that fails earlier leaves the old version in
place, and only garbage for gc.

If a cluster fails during a put, what has been stored can be read but has no margin left. The
coordinator then answers the commit by asking for it to be *recoded*: read back from the nodes and
stored again over the clusters that are up. That works for a pipe too, which cannot be read twice.
"""

from collections.abc import AsyncGenerator, Callable, Mapping, Sequence
from contextlib import AsyncExitStack, aclosing

from msgspec.structs import replace

from decastore._data.extent_reader import ExtentReader
from decastore._data.part_writer import PartWriter, abort, aborted_on_failure
from decastore._data.sources import Source
from decastore._results import Progress, PutResult
from decastore._session import Session
from decastore_protocol.api import coordinator as api
from decastore_protocol.api.buckets import ADD_PART, BEGIN_PART, AddPart, MultipartName, StoredPart
from decastore_protocol.api.reports import Survival
from decastore_protocol.errors import DataUnavailable, UnknownRoute, WriteRefused
from decastore_protocol.formats.records import Extent, Part
from decastore_protocol.limits import check_key, check_metadata

MAX_RECODINGS = 2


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
    """Stores `source` as a new version of the key, and aborts the upload if anything fails.

    `attributes` is called after all of `source` has been read, so it can return its checksums.
    """
    check_key(name.key)
    check_metadata(metadata)
    recodings, layout = 0, None
    async with AsyncExitStack() as earlier_uploads:
        while True:
            upload = await session.coordinators.call(api.BEGIN_UPLOAD, name)
            writer = PartWriter(session, name, upload, require_full=require_full, progress=progress)
            async with aborted_on_failure(session, upload.version):
                part, last = await writer.write(0, source, layout)
                commit = api.CommitUpload(
                    upload.version, (part,), last, dict(metadata), attributes()
                )
                commit = replace(commit, condition=condition or api.Condition())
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
    )


async def commit_multipart(
    session: Session, name: MultipartName, commit: api.CommitUpload, parts: Sequence[StoredPart]
) -> Survival | None:
    """Commits these parts of a multipart upload, and says what the version survives.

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
    return outcome.survives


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
