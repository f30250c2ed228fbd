"""Version ids, as requests give them and as replies show them, and the errors for markers."""

import re

from decastore_gateway.errors import S3Error
from decastore_protocol.formats.records import NULL_VERSION, Manifest
from decastore_protocol.net.http_heads import http_date

VERSION_HEADER = "x-amz-version-id"
MARKER_HEADER = "x-amz-delete-marker"


def checked_id(version: str | None) -> str | None:
    if version is not None and not re.fullmatch(f"{NULL_VERSION}|[0-9a-f]{{32}}", version):
        raise S3Error(
            "InvalidArgument", "That is not a version id. ListObjectVersions gives the ids."
        )
    return version


def of_read(manifest: Manifest, asked: str | None, header: str = VERSION_HEADER) -> dict[str, str]:
    """The header that names a version which was looked up, by the id `asked` or as the current.

    A null version is named only if it was asked for, since its manifest does not say whether the
    bucket has ever had versioning.
    """
    return {header: manifest.version_id} if manifest.versioned or asked else {}


def of_write(version_id: str | None) -> dict[str, str]:
    """The header that names a new version. As in S3, a null version gets none."""
    return {VERSION_HEADER: version_id} if version_id and version_id != NULL_VERSION else {}


def of_marker(version_id: str) -> dict[str, str]:
    return {MARKER_HEADER: "true", VERSION_HEADER: version_id}


def unreadable(asked: str | None, marker: Manifest | None) -> S3Error:
    """The error for a lookup that has found a delete marker, or nothing."""
    if marker is None and asked:
        return S3Error("NoSuchVersion", "The key has no such version.")
    if marker is None:
        return S3Error("NoSuchKey", "There is no such key.")
    headers = of_marker(marker.version_id)
    if asked is None:
        return S3Error("NoSuchKey", "The key has been deleted. Name one of its versions.", headers)
    headers |= {"Allow": "DELETE", "Last-Modified": http_date(int(marker.committed_at))}
    return S3Error(
        "MethodNotAllowed", "That version is a delete marker, which can only be deleted.", headers
    )
