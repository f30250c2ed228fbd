"""Puts an object: takes a lease, stores the data, and commits.

Readers see the version only after the commit, so a put that fails earlier leaves the old version in
place, and only garbage for gc.

If a cluster fails during a put, what has been stored can be read but has no margin left. The
coordinator then answers the commit by asking for it to be *recoded*: read back from the nodes and
stored again over the clusters that are up. That works for a pipe too, which cannot be read twice.
Encrypted bytes are stored again as they are, so nothing is encrypted twice under one key.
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
from decastore._encryption.data_keys import Encrypt, NewKey
from decastore._encryption.encrypted_source import EncryptedSource
from decastore._encryption.frames import PartCipher
from decastore._results import Progress, PutResult
from decastore._session import Session
from decastore_protocol.api import coordinator as api
from decastore_protocol.api import encryption as v2
from decastore_protocol.api.buckets import MultipartName
from decastore_protocol.errors import DataUnavailable, NeedsUpgrade, UnknownRoute, WriteRefused
from decastore_protocol.formats.bucket_settings import SETTINGS_BUCKET
from decastore_protocol.formats.encryption import plaintext_bytes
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
    encrypt: Encrypt = False,
) -> PutResult:
    """Stores `source` as a new version of the key. Small puts that overlap share a pack.

    `attributes` is called after all of `source` has been read, so it can return its checksums.
    """
    check_key(name.key)
    check_metadata(metadata)
    condition = condition or api.Condition()
    alone = partial(
        put_alone,
        session,
        name,
        source,
        metadata,
        attributes,
        condition,
        require_full,
        progress,
        encrypt,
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
                    encrypt,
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
    encrypt: Encrypt = False,
) -> PutResult:
    """Stores `source` in a blob of its own, and aborts the upload if anything fails."""
    recodings, layout = 0, None
    key: NewKey | None = None
    async with AsyncExitStack() as earlier_uploads:
        while True:
            upload = await _begin(session, name, encrypt=bool(encrypt or key))
            if upload.encrypt and key is None:
                key = NewKey.make(encrypt)
                source = EncryptedSource(source, PartCipher(key.secret, key.salt))
                progress = source.counting_plaintext(progress)
            writer = PartWriter(
                session,
                name,
                upload,
                require_full=require_full,
                progress=progress,
                hide_name=bool(key),
            )
            async with aborted_on_failure(session, upload.version):
                part, last = await writer.write(0, source, layout)
                commit = api.CommitUpload(
                    upload.version, (part,), last, dict(metadata), attributes(), condition
                )
                offer = api.OfferUpload(commit, require_full, recodings < MAX_RECODINGS)
                if key:
                    offer = replace(offer, data_key=key.sent, salts=key.salt)
                outcome = await _offer(session, offer)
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
        size=plaintext_bytes(part.size_bytes) if key else part.size_bytes,
        version=upload.version,
        stored_bytes=writer.stored_bytes,
        degraded=bool(missing_nodes),
        missing_nodes=tuple(sorted(missing_nodes)),
        survives=outcome.survives,
        encrypted=key is not None,
        version_id=outcome.version_id,
    )


async def _begin(session: Session, name: api.BeginUpload, *, encrypt: bool) -> v2.PutBegun:
    request = v2.BeginPut(name.bucket, name.key, name.existing_bucket, encrypt)
    try:
        return await session.coordinators.call(v2.BEGIN_PUT, request)
    except UnknownRoute:  # A coordinator of the first release, and a put that asks for encryption.
        raise NeedsUpgrade.to("encrypt objects") from None


async def commit_multipart(
    session: Session, name: MultipartName, commit: api.CommitUpload, parts: Sequence[v2.SaltedPart]
) -> api.CommitOutcome:
    """Commits these parts of a multipart upload.

    Its id is the version's, so parts are recoded within it, as further attempts at them. Each is
    recorded when it is done, so a caller that gives up and tries again goes on from there.
    """
    recodings, salts = 0, b"".join(each.salt for each in parts)
    while True:
        offer = api.OfferUpload(commit, False, recodings < MAX_RECODINGS, salts=salts)
        if (outcome := await _offer(session, offer)).committed:
            return outcome
        stale = set(outcome.recode)
        parts = [
            await _recode_part(session, name, each, outcome) if each.part in stale else each
            for each in parts
        ]
        commit, recodings = replace(commit, parts=tuple(p.part for p in parts)), recodings + 1


async def _recode_part(
    session: Session, name: MultipartName, old: v2.SaltedPart, outcome: api.CommitOutcome
) -> v2.SaltedPart:
    begun = await session.coordinators.call(v2.START_PART, name)
    whose = api.BeginUpload(name.bucket, name.key)
    writer = PartWriter(session, whose, begun.upload, hide_name=bool(old.salt))
    layout = outcome.layouts[old.part.profile]
    async with aclosing(_stored_bytes(session, name.key, name.version, old.part, outcome)) as data:
        part, last = await writer.write(begun.attempt, Source(data, old.part.size_bytes), layout)
    new = replace(old, part=part)
    await session.coordinators.call(v2.ADD_SALTED_PART, v2.AddSaltedPart(name.version, new, last))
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


async def _offer(session: Session, offer: api.OfferUpload) -> api.CommitOutcome:
    try:
        return await session.coordinators.call(api.OFFER_UPLOAD, offer)
    except UnknownRoute:  # A coordinator of the first release.
        if offer.salts:  # It would commit the ciphertext as if that were the object.
            raise NeedsUpgrade.to("encrypt objects") from None
        committed = await session.coordinators.call(api.COMMIT_UPLOAD, offer.commit)
        return api.CommitOutcome(committed, None)
