"""DeleteObject and DeleteObjects. In S3, deleting what is not there succeeds."""

from xml.etree.ElementTree import Element

from aiohttp import web

from decastore_gateway import headers
from decastore_gateway.documents import Field, document, malformed, parse
from decastore_gateway.errors import S3Error, unsupported
from decastore_gateway.request import S3Request, require_null_version
from decastore_gateway.transfers.keep_alive import kept_alive
from decastore_protocol.errors import DecastoreError, NotFound
from decastore_protocol.formats.records import Manifest
from decastore_protocol.limits import MAX_PAGE_ITEMS
from decastore_protocol.runtime.tasks import for_each

AT_ONCE = 16


async def delete(request: S3Request) -> web.Response:
    if not await _delete(request, request.key, request.headers.get("If-Match")):
        await request.require_bucket()
    return web.Response(status=204)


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
            require_null_version(version)
            await _delete(request, key, each.findtext("ETag"))
        except (S3Error, DecastoreError) as error:
            outcomes[each] = (
                "Error",
                [*named, ("Code", S3Error.of(error).code), ("Message", str(error))],
            )
        else:
            outcomes[each] = ("Deleted", None if quiet else named)

    async def delete_all() -> web.Response:
        await for_each(objects, delete_one, AT_ONCE)
        return document("DeleteResult", [outcomes[each] for each in objects])

    return await kept_alive(request, delete_all())


async def _delete(request: S3Request, key: str, etag: str | None) -> bool:
    """Deletes the key, provided that it has `etag` if one is given. Returns whether it existed."""

    def check(manifest: Manifest) -> None:
        if etag is not None and etag.strip('"') not in ("*", headers.etag_of(manifest)):
            raise S3Error("PreconditionFailed", "The object has another ETag, and is kept.")

    try:
        await request.backend.delete(request.bucket, key, check)
    except NotFound:
        return False
    return True
