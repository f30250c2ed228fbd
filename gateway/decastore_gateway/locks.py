"""A version's retention and legal hold, as S3's headers and documents give them.

The coordinator enforces a lock. What is checked here only gets a client S3's own error, and gets
it before a body is sent.
"""

from decastore_gateway.documents import parse_time, precise_timestamp
from decastore_gateway.errors import S3Error
from decastore_gateway.request import S3Request
from decastore_protocol.formats.locks import LATEST_TIME, LockRequest, Retention, RetentionMode
from decastore_protocol.formats.records import Manifest
from decastore_protocol.runtime import wall_clock

MODE_HEADER = "x-amz-object-lock-mode"
UNTIL_HEADER = "x-amz-object-lock-retain-until-date"
HOLD_HEADER = "x-amz-object-lock-legal-hold"

MODES: dict[str, RetentionMode] = {"GOVERNANCE": "governance", "COMPLIANCE": "compliance"}
HOLDS = {"ON": True, "OFF": False}


async def asked_for(request: S3Request) -> dict[str, str]:
    """The attributes for the lock that a write's headers ask for."""
    mode, until, hold = map(request.headers.get, (MODE_HEADER, UNTIL_HEADER, HOLD_HEADER))
    if (mode, until, hold) == (None, None, None):
        return {}
    if hold is not None and hold not in HOLDS:
        raise S3Error("InvalidArgument", f"{HOLD_HEADER} is ON or OFF.")
    retention = None
    if mode is not None or until is not None:
        if mode not in MODES or (time := parse_time(until or "")) is None:
            raise S3Error(
                "InvalidArgument",
                f"A retention needs both {MODE_HEADER}, which is GOVERNANCE or COMPLIANCE, and "
                f"{UNTIL_HEADER}, which is a time in ISO 8601.",
            )
        retention = future_retention(MODES[mode], time)
    await require_lockable(request)
    return LockRequest(retention, HOLDS.get(hold or "")).as_attributes()


def future_retention(mode: RetentionMode, until: float) -> Retention:
    if until <= wall_clock.now():
        raise S3Error("InvalidArgument", "A retention must end in the future.")
    return Retention(mode, min(until, LATEST_TIME))


async def require_lockable(request: S3Request) -> None:
    if not (await request.bucket_settings()).rules.lock:
        raise S3Error(
            "InvalidRequest",
            "The bucket does not have object lock. Turn it on with PutObjectLockConfiguration.",
        )


def describing(manifest: Manifest) -> dict[str, str]:
    """The headers that show a version's lock."""
    headers = {}
    if retention := manifest.retention:
        headers[MODE_HEADER] = retention.mode.upper()
        headers[UNTIL_HEADER] = precise_timestamp(retention.until)
    if manifest.legal_hold is not None:
        headers[HOLD_HEADER] = hold_status(manifest.legal_hold)
    return headers


def hold_status(on: bool) -> str:
    return "ON" if on else "OFF"
