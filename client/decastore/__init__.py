"""The decastore client library. The names exported here are its whole public surface.

async with Client.from_config("client.yaml") as client:
    await client.put("notes/today", b"hello")
    assert await client.get("notes/today") == b"hello"
"""

from decastore._blocking import BlockingClient
from decastore._client import Client
from decastore._folders.results import BucketSummary, BulkEvent, BulkReport, Usage
from decastore._results import ObjectInfo, PutResult
from decastore_protocol.api.encryption import StoreKeyInfo
from decastore_protocol.api.recovery import RebuildResult, RecoveryProgress, RestoreResult
from decastore_protocol.api.reports import (
    AccessKeyInfo,
    BackupInfo,
    GcReport,
    ObjectSummary,
    PackReport,
    RebuildReport,
    RepairReport,
    ReshapeReport,
    ScrubReport,
    TokenInfo,
)
from decastore_protocol.api.status import Status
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
    WrongKey,
)

__all__ = [
    "AccessDenied",
    "AccessKeyInfo",
    "BackupInfo",
    "BlockingClient",
    "BucketSummary",
    "BulkEvent",
    "BulkReport",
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
    "PackReport",
    "PutResult",
    "RebuildReport",
    "RebuildResult",
    "RecoveryProgress",
    "RepairReport",
    "ReshapeReport",
    "RestoreResult",
    "ScrubReport",
    "SettingsError",
    "Status",
    "StoreKeyInfo",
    "TokenInfo",
    "Unreachable",
    "Usage",
    "WriteRefused",
    "WrongKey",
]
