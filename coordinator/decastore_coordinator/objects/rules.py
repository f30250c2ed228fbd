"""Reads the rules of a bucket, which are kept with the current version of its settings."""

from decastore_coordinator.catalog.schema import OBJECTS
from decastore_coordinator.catalog.tables import Reader
from decastore_protocol.formats.bucket_rules import BucketRules
from decastore_protocol.formats.bucket_settings import SETTINGS_BUCKET


async def rules_of(reader: Reader, bucket: str) -> BucketRules:
    """A transaction that reads them fails if they change before it commits."""
    settings = await reader.get(OBJECTS, f"{SETTINGS_BUCKET}/{bucket}")
    return (settings and settings.rules) or BucketRules()
