"""The operations on a version's retention and legal hold."""

from aiohttp import web

from decastore_gateway import locks, versions
from decastore_gateway.access import bypasses_governance, require_unlimited_key
from decastore_gateway.documents import (
    Field,
    children,
    choice,
    document,
    malformed,
    parse,
    parse_time,
    precise_timestamp,
    refuse,
)
from decastore_gateway.errors import S3Error
from decastore_gateway.request import S3Request
from decastore_protocol.api.versions import OpenVersion
from decastore_protocol.formats.locks import Retention
from decastore_protocol.formats.records import Manifest


async def get_retention(request: S3Request) -> web.Response:
    if (retention := (await _lockable_version(request)).retention) is None:
        raise S3Error("NoSuchObjectLockConfiguration", "The version has no retention.")
    fields: list[Field] = [
        ("Mode", retention.mode.upper()),
        ("RetainUntilDate", precise_timestamp(retention.until)),
    ]
    return document("Retention", fields)


async def put_retention(request: S3Request) -> web.Response:
    retention = _parse_retention(await request.payload().whole())
    manifest = await _lockable_version(request)
    await request.backend.set_retention(
        _name_of(manifest), retention, bypass_governance=bypasses_governance(request)
    )
    return web.Response(headers=versions.of_read(manifest, request.version))


async def get_legal_hold(request: S3Request) -> web.Response:
    if (on := (await _lockable_version(request)).legal_hold) is None:
        raise S3Error("NoSuchObjectLockConfiguration", "The version has never had a legal hold.")
    return document("LegalHold", [("Status", locks.hold_status(on))])


async def put_legal_hold(request: S3Request) -> web.Response:
    root = parse(await request.payload().whole(), "LegalHold")
    on = choice(children(root, "Status"), "Status", locks.HOLDS)
    if not on:
        require_unlimited_key(request, "lift a legal hold")
    manifest = await _lockable_version(request)
    await request.backend.set_legal_hold(_name_of(manifest), on=on)
    return web.Response(headers=versions.of_read(manifest, request.version))


async def _lockable_version(request: S3Request) -> Manifest:
    await locks.require_lockable(request)
    return await request.manifest()


def _name_of(manifest: Manifest) -> OpenVersion:
    return OpenVersion(manifest.bucket, manifest.key, manifest.version)


def _parse_retention(body: bytes) -> Retention | None:
    """An empty document asks for the retention to be removed."""
    root = parse(body, "Retention")
    refuse(root, "EventHold", "EventHoldDuration")
    if not (found := children(root, "Mode", "RetainUntilDate")):
        return None
    mode = choice(found, "Mode", locks.MODES)
    if (until := parse_time(root.findtext("RetainUntilDate", ""))) is None:
        raise malformed("a Retention needs a RetainUntilDate, in ISO 8601")
    return locks.future_retention(mode, until)
