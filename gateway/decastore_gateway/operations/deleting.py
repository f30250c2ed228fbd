"""DeleteObject and DeleteObjects. In S3, deleting what is not there succeeds."""

from dataclasses import dataclass
from xml.etree.ElementTree import Element

from aiohttp import web

from decastore_gateway import headers, versions
from decastore_gateway.access import bypasses_governance
from decastore_gateway.documents import Field, document, malformed, parse
from decastore_gateway.errors import S3Error, unsupported
from decastore_gateway.request import S3Request
from decastore_gateway.transfers.keep_alive import kept_alive
from decastore_protocol.errors import DecastoreError, NotFound
from decastore_protocol.formats.records import Manifest
from decastore_protocol.limits import MAX_PAGE_ITEMS
from decastore_protocol.runtime.tasks import for_each

AT_ONCE = 16


@dataclass(frozen=True)
class _Outcome:
    found: bool
    marker_id: str | None = None
    """That of the delete marker which was added, or removed."""


async def delete(request: S3Request) -> web.Response:
    version = request.version
    outcome = await _delete(request, request.key, version, request.headers.get("If-Match"))
    if outcome.marker_id:
        return web.Response(status=204, headers=versions.of_marker(outcome.marker_id))
    if not outcome.found:
        await request.require_bucket()
    return web.Response(status=204, headers={versions.VERSION_HEADER: version} if version else {})


async def delete_many(request: S3Request) -> web.StreamResponse:
    order = parse(await request.payload().whole(), "Delete")
    objects, quiet = order.findall("Object"), order.findtext("Quiet", "").strip().lower() == "true"
    if not 0 < len(objects) <= MAX_PAGE_ITEMS:
        raise malformed(f"it must name 1 to {MAX_PAGE_ITEMS} objects")
    if extras := {field.tag for each in objects for field in each} - {"Key", "VersionId", "ETag"}:
        raise unsupported(f"{min(extras)} in a delete")
    await request.require_bucket()
    outcomes: dict[Element, Field] = {}

    async def delete_one(each: Element) -> None:
        key, version = each.findtext("Key", ""), each.findtext("VersionId")
        named: list[Field] = [("Key", key), ("VersionId", version)]
        try:
            outcome = await _delete(
                request, key, versions.checked_id(version), each.findtext("ETag")
            )
        except (S3Error, DecastoreError) as error:
            outcomes[each] = (
                "Error",
                [*named, ("Code", S3Error.of(error).code), ("Message", str(error))],
            )
        else:
            if outcome.marker_id:
                named += [("DeleteMarker", True), ("DeleteMarkerVersionId", outcome.marker_id)]
            outcomes[each] = ("Deleted", None if quiet else named)

    async def delete_all() -> web.Response:
        await for_each(objects, delete_one, AT_ONCE)
        return document("DeleteResult", [outcomes[each] for each in objects])

    return await kept_alive(request, delete_all())


async def _delete(request: S3Request, key: str, version: str | None, etag: str | None) -> _Outcome:
    """Deletes the key or one version of it, provided that it has `etag` if one is given."""

    def check(manifest: Manifest) -> None:
        if etag is None:
            return
        if manifest.marker or etag.strip('"') not in ("*", headers.etag_of(manifest)):
            raise S3Error("PreconditionFailed", "The object does not have that ETag, and is kept.")

    # Only a delete by id can meet a lock, and a delete that bypasses one cannot share a batch.
    bypass = version is not None and bypasses_governance(request)
    try:
        deleted = await request.backend.delete(
            request.bucket, key, check, version=version, bypass_governance=bypass
        )
    except NotFound:
        if version is None and etag is None:
            return _Outcome(
                False, (await request.backend.add_marker(request.bucket, key)).marker_id
            )
        if version is None and (marker := await request.marker(request.bucket, key, None)):
            check(marker)
        return _Outcome(False)
    if deleted.version and deleted.version.marker:
        return _Outcome(True, deleted.version.version_id)
    return _Outcome(True, deleted.marker_id)
