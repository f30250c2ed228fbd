"""Changes the lock of a version, and starts over if its manifest changes meanwhile."""

from collections.abc import Awaitable, Callable

from decastore._session import Session
from decastore._versions.reading import open_version
from decastore_protocol.api import versions as api
from decastore_protocol.errors import (
    Conflict,
    CorruptData,
    InvalidRequest,
    NeedsUpgrade,
    NotFound,
    UnknownRoute,
)
from decastore_protocol.formats.encoding import convert
from decastore_protocol.formats.locks import Retention
from decastore_protocol.formats.records import Manifest
from decastore_protocol.phrases import quoted

MAX_ATTEMPTS = 10


async def set_retention(
    session: Session, name: api.OpenVersion, retention: Retention | None, *, bypass: bool
) -> None:
    try:
        checked = convert(retention, Retention) if retention else None
    except CorruptData as error:
        raise InvalidRequest(str(error)) from None
    call = api.OVERRIDE_RETENTION if bypass else api.SET_RETENTION

    async def send(manifest: Manifest) -> None:
        request = api.SetRetention(manifest.version, manifest.generation, checked)
        await session.coordinators.call(call, request)

    await _change(session, name, send)


async def set_legal_hold(session: Session, name: api.OpenVersion, *, on: bool) -> None:
    call = api.PLACE_LEGAL_HOLD if on else api.LIFT_LEGAL_HOLD

    async def send(manifest: Manifest) -> None:
        await session.coordinators.call(
            call, api.HoldVersion(manifest.version, manifest.generation)
        )

    await _change(session, name, send)


async def _change(
    session: Session, name: api.OpenVersion, send: Callable[[Manifest], Awaitable[None]]
) -> None:
    for attempts_left in reversed(range(MAX_ATTEMPTS)):
        manifest = (await open_version(session, name)).manifest
        if manifest.marker and name.version is None:
            raise NotFound(f"{quoted(name.key)} has been deleted. Name one of its versions.")
        try:
            await send(manifest)
            return
        except Conflict:
            if not attempts_left:
                raise
        except UnknownRoute:
            raise NeedsUpgrade.to("lock an object") from None
