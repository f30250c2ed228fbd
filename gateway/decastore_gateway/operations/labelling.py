"""The operations on an object's tags, and on ACLs. An ACL is either private or public-read."""

from typing import Literal

from aiohttp import web

from decastore_gateway import labels, versions
from decastore_gateway.access import PUBLIC_READ
from decastore_gateway.documents import Field, document, parse
from decastore_gateway.errors import S3Error, unsupported
from decastore_gateway.request import S3Request
from decastore_protocol.api.buckets import AMEND_OBJECT, AmendObject
from decastore_protocol.errors import Conflict, NeedsUpgrade, UnknownRoute
from decastore_protocol.formats.records import ACL

MAX_ATTEMPTS = 10

_ALL_USERS = "http://acs.amazonaws.com/groups/global/AllUsers"
_GRANTEE = 'Grantee xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="{}"'


async def get_tags(request: S3Request) -> web.Response:
    manifest = await request.manifest()
    tags = labels.tag_set(labels.tags_of(manifest.attributes))
    return document("Tagging", tags, headers=versions.of_read(manifest, request.version))


async def put_tags(request: S3Request) -> web.Response:
    tags = labels.parse_tags(await request.payload().whole(), labels.MAX_OBJECT_TAGS)
    return web.Response(headers=await _amend(request, "tag:", labels.as_attributes(tags)))


async def delete_tags(request: S3Request) -> web.Response:
    return web.Response(status=204, headers=await _amend(request, "tag:", {}))


async def get_object_acl(request: S3Request) -> web.Response:
    manifest = await request.manifest()
    response = _acl_document(request, public=manifest.attributes.get(ACL) == PUBLIC_READ)
    response.headers.update(versions.of_read(manifest, request.version))
    return response


async def put_object_acl(request: S3Request) -> web.Response:
    acl = labels.canned_acl(request.gateway, await _asked_acl(request))
    return web.Response(headers=await _amend(request, "acl", acl))


async def get_bucket_acl(request: S3Request) -> web.Response:
    await request.require_bucket()
    return _acl_document(request, public=False)


async def put_bucket_acl(request: S3Request) -> web.Response:
    if (acl := await _asked_acl(request)) not in labels.PRIVATE_ACLS:
        raise unsupported(f"the ACL {acl[:80]} on a bucket. To let anyone list it, use a policy")
    await request.require_bucket()
    return web.Response()


async def _asked_acl(request: S3Request) -> str:
    """The canned ACL that the request gives, or the one that its list of grants amounts to."""
    body, canned = await request.payload().whole(), request.headers.get("x-amz-acl")
    if bool(body) == bool(canned):
        raise S3Error("InvalidRequest", "Give either the header x-amz-acl, or a list of grants.")
    if canned:
        return canned
    asked = "private"
    for grant in parse(body, "AccessControlPolicy").findall("AccessControlList/Grant"):
        grantee = grant.findtext("Grantee/URI") or grant.findtext("Grantee/ID")
        permission = grant.findtext("Permission")
        if (grantee, permission) == (_ALL_USERS, "READ"):
            asked = PUBLIC_READ
        elif (grantee, permission) != (request.gateway.settings.owner, "FULL_CONTROL"):
            raise unsupported(f"a grant of {permission} to {grantee or 'that grantee'}"[:300])
    return asked


def _acl_document(request: S3Request, *, public: bool) -> web.Response:
    grants: list[Field] = [
        (
            "Grant",
            [(_GRANTEE.format("CanonicalUser"), request.owner), ("Permission", "FULL_CONTROL")],
        )
    ]
    if public:
        anyone: Field = (_GRANTEE.format("Group"), [("URI", _ALL_USERS)])
        grants.append(("Grant", [anyone, ("Permission", "READ")]))
    return document(
        "AccessControlPolicy", [("Owner", request.owner), ("AccessControlList", grants)]
    )


async def _amend(
    request: S3Request, prefix: Literal["tag:", "acl"], attributes: dict[str, str]
) -> dict[str, str]:
    """Returns the headers for the reply."""
    attempts_left = MAX_ATTEMPTS
    while True:
        attempts_left -= 1
        manifest = await request.manifest()
        try:
            await request.call(
                AMEND_OBJECT, AmendObject(manifest.version, manifest.generation, prefix, attributes)
            )
        except UnknownRoute:  # A coordinator of the first release.
            raise NeedsUpgrade.to("change an object's tags or ACL after it has been put") from None
        except Conflict as error:
            if isinstance(error, NeedsUpgrade) or not attempts_left:
                raise
        else:
            return versions.of_read(manifest, request.version)
