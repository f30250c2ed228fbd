"""Backup, restore and rebuild of the catalog, from the client's side."""

import asyncio
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO

from msgspec.structs import asdict

from decastore._data.files import replacing
from decastore._session import Session
from decastore_protocol.api import catalog as api
from decastore_protocol.api.encryption import CHECK_BACKUP_KEYS, BackupKeys
from decastore_protocol.api.recovery import (
    GET_RECOVERY,
    RebuildResult,
    RecoveryProgress,
    RestoreResult,
)
from decastore_protocol.api.reports import BackupInfo, RebuildReport
from decastore_protocol.errors import CorruptData, InvalidRequest, UnknownRoute
from decastore_protocol.formats.bucket_settings import SETTINGS_BUCKET
from decastore_protocol.formats.descriptor import Descriptor
from decastore_protocol.formats.encoding import R, decode
from decastore_protocol.formats.envelope import PREFIX_BYTES
from decastore_protocol.net.transport import Nothing

MAX_NAMED_OBJECTS = 100
LOOK_EVERY_S = 0.25

OnProgress = Callable[[RecoveryProgress], None]

_ENVELOPE = api.BACKUP_ENVELOPE
_DESCRIPTOR = b"descriptor/"


async def backup(session: Session, path: Path) -> BackupInfo:
    """Downloads a backup, which is renamed to `path` only after it has been read back and
    checked.
    """
    _require_regular(path)
    with replacing(path) as file:
        os.fchmod(file.fileno(), 0o600)
        async with session.coordinators.download(api.BACKUP_PATH) as body:
            async for piece in body.rest():
                while piece:
                    piece = piece[file.write(piece) :]
        os.fsync(file.fileno())
        return _verified(Path(file.name))


async def restore(
    session: Session, path: Path, *, replace: bool, progress: OnProgress | None
) -> RestoreResult:
    _require_regular(path)
    info, call = _verified(path), session.coordinators.call
    if descriptor := _descriptor_in(path):
        with suppress(UnknownRoute):  # A coordinator of the first release refuses the format.
            await call(CHECK_BACKUP_KEYS, BackupKeys(descriptor))
    with path.open("rb") as file:
        begun = await call(
            api.BEGIN_RESTORE, api.BeginRestore(_read(file, api.BackupHeader), replace)
        )
        while (await call(api.CLEAR, begun)).more:
            pass
        for page in _pages(file):
            await call(api.RESTORE_PAGE, api.RestorePage(begun.epoch, page.entries))
    await call(api.END_RESTORE, begun)
    try:
        awaited = await follow(session, progress)
    except UnknownRoute:  # A coordinator of the first release catches up only when it is asked to.
        await rebuild(session, discard_unsealed=False, progress=None)
        awaited = ()
    return RestoreResult(**asdict(info), awaited=awaited)


async def rebuild(
    session: Session, *, discard_unsealed: bool, progress: OnProgress | None
) -> RebuildResult:
    """Calls REBUILD until no step is left, and adds up the findings of the steps.

    There are several findings to add only with a coordinator of the first release, which does one
    step of the work for each call.
    """
    total = RebuildReport(0, 0, 0, 0, 0, (), 0)
    step: api.RebuildStep | None = api.RebuildStep(discard_unsealed=discard_unsealed)
    awaited: tuple[str, ...] = ()
    while step:
        answer = await session.coordinators.call(api.REBUILD, step)
        sums = {name: value + getattr(answer.found, name) for name, value in asdict(total).items()}
        total = RebuildReport(**sums | {"incomplete": sums["incomplete"][:MAX_NAMED_OBJECTS]})
        step = answer.next
        with suppress(UnknownRoute):
            recovery = await _look(session, progress)
            awaited = recovery.awaited if recovery else ()
    return RebuildResult(**asdict(total), awaited=awaited)


async def follow(session: Session, progress: OnProgress | None) -> tuple[str, ...]:
    """Waits until recovery has read every node that answers, and returns the names of the
    others.
    """
    while (recovery := await _look(session, progress)) and recovery.stage == "reading":
        await asyncio.sleep(LOOK_EVERY_S)
    return recovery.awaited if recovery else ()


async def _look(session: Session, progress: OnProgress | None) -> RecoveryProgress | None:
    recovery = (await session.coordinators.call(GET_RECOVERY, Nothing())).progress
    if recovery and progress:
        progress(recovery)
    return recovery


def _require_regular(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise InvalidRequest(f"{path} is not a regular file. A backup is read twice, so give one.")


def _verified(path: Path) -> BackupInfo:
    try:
        with path.open("rb") as file:
            header, entries, objects = _read(file, api.BackupHeader), 0, 0
            for page in _pages(file):
                entries += len(page.entries)
                objects += sum(_is_object(key) for key, _ in page.entries)
    except CorruptData as error:
        raise CorruptData(
            f"That is not a whole backup of a catalog, so nothing was changed. {error}"
        ) from None
    return BackupInfo(header.charter.id, header.made_at, objects, entries)


def _descriptor_in(path: Path) -> Descriptor | None:
    """It has the backup's keyring. A backup of format 1 has neither."""
    with path.open("rb") as file:
        _read(file, api.BackupHeader)
        for key, value in (entry for page in _pages(file) for entry in page.entries):
            if key >= _DESCRIPTOR:  # The entries are in the order of their keys.
                return decode(value, Descriptor) if key == _DESCRIPTOR else None
    return None


def _is_object(key: bytes) -> bool:
    return key.startswith(b"object/") and not key.startswith(f"object/{SETTINGS_BUCKET}/".encode())


def _pages(file: IO[bytes]) -> Iterator[api.BackupPage]:
    number = 0
    while (page := _read(file, api.BackupPage)).number == number and page.entries:
        yield page
        number += 1
    if page.number != number:
        raise CorruptData(f"Page {number} is missing.")


def _read(file: IO[bytes], kind: type[R]) -> R:
    prefix = file.read(PREFIX_BYTES)
    return _ENVELOPE.unwrap(prefix + file.read(_ENVELOPE.size(prefix) - PREFIX_BYTES), kind)
