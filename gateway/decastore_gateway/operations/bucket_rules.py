"""The operations on a bucket's versioning and object lock, which the coordinator enforces."""

from collections.abc import Callable
from xml.etree.ElementTree import Element

from aiohttp import web
from msgspec.structs import replace

from decastore_gateway import locks
from decastore_gateway.documents import (
    Field,
    children,
    choice,
    document,
    integer,
    malformed,
    parse,
    refuse,
)
from decastore_gateway.errors import S3Error, unsupported
from decastore_gateway.operations.bucket_config import change_settings
from decastore_gateway.request import S3Request
from decastore_protocol.errors import Conflict
from decastore_protocol.formats.bucket_rules import (
    MAX_RETENTION_DAYS,
    MAX_RETENTION_YEARS,
    BucketRules,
    DefaultRetention,
    Versioning,
)
from decastore_protocol.formats.bucket_settings import BucketSettings

_STATES: dict[str, Versioning] = {"Enabled": "enabled", "Suspended": "suspended"}


async def get_versioning(request: S3Request) -> web.Response:
    state = (await request.bucket_settings()).rules.versioning
    return document("VersioningConfiguration", [("Status", state and state.title())])


async def put_versioning(request: S3Request) -> web.Response:
    root = parse(await request.payload().whole(), "VersioningConfiguration")
    found = children(root, "Status", "MfaDelete")
    if "MfaDelete" in found and choice(found, "MfaDelete", {"Enabled": True, "Disabled": False}):
        raise unsupported("MFA delete. To keep versions from being deleted, use object lock")
    state = choice(found, "Status", _STATES) if "Status" in found else None
    await change_rules(request, lambda old: replace(old, versioning=state or old.versioning))
    return web.Response()


async def get_lock(request: S3Request) -> web.Response:
    if not (rules := (await request.bucket_settings()).rules).lock:
        raise S3Error(
            "ObjectLockConfigurationNotFoundError", "The bucket does not have object lock."
        )
    fields: list[Field] = [("ObjectLockEnabled", "Enabled")]
    if default := rules.retention:
        period: Field = ("Days", default.days) if default.days else ("Years", default.years)
        fields.append(("Rule", [("DefaultRetention", [("Mode", default.mode.upper()), period])]))
    return document("ObjectLockConfiguration", fields)


async def put_lock(request: S3Request) -> web.Response:
    """A document without a Rule removes the default retention."""
    root = parse(await request.payload().whole(), "ObjectLockConfiguration")
    found = children(root, "ObjectLockEnabled", "Rule")
    lock = choice(found, "ObjectLockEnabled", {"Enabled": True})
    default = _parse_default(found["Rule"]) if "Rule" in found else None
    await change_rules(request, lambda old: replace(old, lock=lock, retention=default))
    return web.Response()


async def change_rules(request: S3Request, change: Callable[[BucketRules], BucketRules]) -> None:
    def checked(old: BucketSettings) -> BucketSettings:
        try:
            old.rules.check_change_to(new := change(old.rules))
        except Conflict as error:
            raise S3Error("InvalidBucketState", str(error)) from None
        return replace(old, rules=new)

    await change_settings(request, checked)


def _parse_default(rule: Element) -> DefaultRetention:
    if (default := children(rule, "DefaultRetention").get("DefaultRetention")) is None:
        raise malformed("a Rule needs a DefaultRetention")
    refuse(default, "DefaultEventHold")
    found = children(default, "Mode", "Days", "Years")
    mode = choice(found, "Mode", locks.MODES)
    days, years = integer(found, "Days"), integer(found, "Years")
    if (days is None) == (years is None):
        raise malformed("a DefaultRetention has either Days or Years")
    if not (0 < (days or 0) <= MAX_RETENTION_DAYS or 0 < (years or 0) <= MAX_RETENTION_YEARS):
        raise S3Error(
            "InvalidRetentionPeriod",
            f"A default retention lasts 1 to {MAX_RETENTION_DAYS} days, or 1 to "
            f"{MAX_RETENTION_YEARS} years.",
        )
    return DefaultRetention(mode, days or 0, years or 0)
