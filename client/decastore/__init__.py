"""The decastore client library. The names exported here are its whole public surface.

async with Client.from_config("client.yaml") as client:
    await client.put("notes/today", b"hello")
    assert await client.get("notes/today") == b"hello"
"""

from decastore._blocking import BlockingClient
from decastore._client import Client
from decastore._results import ObjectInfo, PutResult
from decastore_protocol.errors import (
    AccessDenied,
    Conflict,
    DataUnavailable,
    DecastoreError,
    InvalidRange,
    InvalidRequest,
    LeaseExpired,
    NoSpace,
    NotFound,
    SettingsError,
    Unreachable,
    WriteRefused,
)
from decastore_protocol.recovery_api import RebuildResult, RecoveryProgress, RestoreResult
from decastore_protocol.reports import (
    AccessKeyInfo,
    BackupInfo,
    GcReport,
    ObjectSummary,
    RebuildReport,
    RepairReport,
    ScrubReport,
    TokenInfo,
)
from decastore_protocol.status_report import Status

__all__ = [
    "AccessDenied",
    "AccessKeyInfo",
    "BackupInfo",
    "BlockingClient",
    "Client",
    "Conflict",
    "DataUnavailable",
    "DecastoreError",
    "GcReport",
    "InvalidRange",
    "InvalidRequest",
    "LeaseExpired",
    "NoSpace",
    "NotFound",
    "ObjectInfo",
    "ObjectSummary",
    "PutResult",
    "RebuildReport",
    "RebuildResult",
    "RecoveryProgress",
    "RepairReport",
    "RestoreResult",
    "ScrubReport",
    "SettingsError",
    "Status",
    "TokenInfo",
    "Unreachable",
    "WriteRefused",
]
