"""The decastore client library. The names exported here are its whole public surface.

async with Client.from_config("client.yaml") as client:
    await client.put("notes/today", b"hello")
    assert await client.get("notes/today") == b"hello"
"""

from decastore._blocking import BlockingClient
from decastore._client import Client
from decastore._folders.results import BucketSummary, BulkEvent, BulkReport, Usage
from decastore._results import ObjectInfo, PutResult
from decastore._versions.results import BucketConfig, ExpiryReport, VersionSummary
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
from decastore_protocol.api.versions import StoreTime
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
    ObjectLocked,
    SettingsError,
    Unreachable,
    WriteRefused,
    WrongKey,
)
from decastore_protocol.formats.bucket_rules import DefaultRetention
from decastore_protocol.formats.lifecycle import LifecycleRule
from decastore_protocol.formats.locks import Retention

__all__ = [
    "AccessDenied",
    "AccessKeyInfo",
    "BackupInfo",
    "BlockingClient",
    "BucketConfig",
    "BucketSummary",
    "BulkEvent",
    "BulkReport",
    "Client",
    "Conflict",
    "DataUnavailable",
    "DecastoreError",
    "DefaultRetention",
    "ExpiryReport",
    "GcReport",
    "InvalidRange",
    "InvalidRequest",
    "LeaseExpired",
    "LifecycleRule",
    "NoSpace",
    "NotFound",
    "ObjectInfo",
    "ObjectLocked",
    "ObjectSummary",
    "PackReport",
    "PutResult",
    "RebuildReport",
    "RebuildResult",
    "RecoveryProgress",
    "RepairReport",
    "ReshapeReport",
    "RestoreResult",
    "Retention",
    "ScrubReport",
    "SettingsError",
    "Status",
    "StoreKeyInfo",
    "StoreTime",
    "TokenInfo",
    "Unreachable",
    "Usage",
    "VersionSummary",
    "WriteRefused",
    "WrongKey",
]
