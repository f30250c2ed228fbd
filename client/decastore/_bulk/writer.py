"""Puts a stream of small objects, as packs."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable
from contextlib import suppress

from decastore._bulk.batching import DEFAULT_JOBS, FATAL, batches, one_by_one, outcomes_of
from decastore._data.object_writer import put_alone
from decastore._data.pack_writer import Outcome, may_pack, put_pack
from decastore._data.small_objects import SmallObject
from decastore._data.sources import Source
from decastore._results import PutResult
from decastore._session import Session
from decastore_protocol.api.coordinator import BeginUpload
from decastore_protocol.errors import DecastoreError, InvalidRequest
from decastore_protocol.limits import MAX_BATCH_BYTES, MAX_PACK_BYTES, PACK_BELOW_BYTES

__all__ = ["SmallObject", "put_small"]

PACKS_IN_FLIGHT = 2


def put_small(
    session: Session,
    objects: AsyncIterable[SmallObject],
    *,
    require_full: bool = False,
    jobs: int = DEFAULT_JOBS,
) -> AsyncGenerator[Outcome, None]:
    """Yields each object with its result, in no set order. Of two with one key, the later wins."""
    writer = _Writer(session, require_full, jobs)
    runs = batches(objects, _weights, (MAX_PACK_BYTES, MAX_BATCH_BYTES))
    return outcomes_of(runs, writer.write, PACKS_IN_FLIGHT)


class _Writer:
    def __init__(self, session: Session, require_full: bool, jobs: int) -> None:
        self._session = session
        self._require_full = require_full
        self._jobs = jobs
        self._in_flight: dict[asyncio.Event, set[tuple[str, str]]] = {}
        """The keys of each batch that is under way, by the event that marks its end."""

    async def write(self, batch: list[SmallObject]) -> list[Outcome]:
        keys, ended = {(each.bucket, each.key) for each in batch}, asyncio.Event()
        earlier = [event for event, others in self._in_flight.items() if others & keys]
        self._in_flight[ended] = keys
        try:
            for event in earlier:
                await event.wait()
            return await self._write(batch, in_turn=len(keys) < len(batch))
        finally:
            del self._in_flight[ended]
            ended.set()

    async def _write(self, batch: list[SmallObject], *, in_turn: bool) -> list[Outcome]:
        outcomes: list[Outcome] = []
        valid: list[SmallObject] = []
        for each in batch:
            try:
                _check(each)
                valid.append(each)
            except InvalidRequest as error:
                outcomes.append((each, error))
        if len(valid) > 1 and may_pack(self._session):
            try:
                packed = await put_pack(self._session, valid, require_full=self._require_full)
            except FATAL:
                raise
            except DecastoreError as error:
                packed = [(each, error) for each in valid]
            if packed is not None:
                return outcomes + packed
        return outcomes + await one_by_one(valid, self._put_alone, 1 if in_turn else self._jobs)

    async def _put_alone(self, each: SmallObject) -> PutResult:
        name = BeginUpload(each.bucket, each.key, each.existing_bucket)
        return await put_alone(
            self._session,
            name,
            Source(each.data),
            each.metadata,
            lambda: dict(each.attributes),
            each.condition,
            self._require_full,
            progress=None,
            encrypt=each.encrypt,
        )


def _check(each: SmallObject) -> None:
    each.request_bytes()
    if len(each.data) >= PACK_BELOW_BYTES:
        raise InvalidRequest("The object is too large for a pack. Put it by itself.")


def _weights(each: SmallObject) -> tuple[int, int]:
    with suppress(InvalidRequest):  # It is refused with its batch, and never sent.
        return len(each.data), each.request_bytes()
    return len(each.data), 0
