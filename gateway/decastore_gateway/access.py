"""Decides who a request is from, and whether it may go on.

A key may do what its limits allow. Anyone else, signed or not, may only read what a bucket's policy
or an object's ACL has made public.

The gateway calls the store with an admin's token, so the store cannot tell one key from another.
What is reserved to admins is therefore guarded here, and needs a key that has no limits.
"""

from typing import Literal

from decastore.backend import ObjectHandle
from decastore_gateway import policy
from decastore_gateway.addressing import Address, Headers
from decastore_gateway.errors import S3Error
from decastore_gateway.keys import denial
from decastore_gateway.request import Gateway, S3Request, Signer
from decastore_gateway.signing import UNSIGNED_PAYLOAD, SignedFields
from decastore_gateway.signing_v2 import SignedFieldsV2
from decastore_protocol.errors import NotFound
from decastore_protocol.formats.records import ACL
from decastore_protocol.runtime import wall_clock

PUBLIC_READ = "public-read"

OpenTo = Literal["keys", "itself"] | policy.Action
"""Who may call an operation: only keys, also anyone whom a policy allows this action, or whoever
the operation itself finds to be entitled.
"""

_OWNER_HEADERS = ("x-amz-expected-bucket-owner", "x-amz-source-expected-bucket-owner")


async def authenticate(gateway: Gateway, method: str, address: Address, headers: Headers) -> Signer:
    """Verifies the request's signature, if it has one."""
    query, authorization = dict(address.parameters), headers.get("Authorization")
    is_v2 = "AWSAccessKeyId" in query or (authorization or "").startswith("AWS ")
    if is_v2 and "X-Amz-Algorithm" not in query:
        require_v2_allowed(gateway)
        fields_v2 = SignedFieldsV2.of(address, headers, wall_clock.now())
        key = await gateway.keys.find(fields_v2.key_id)
        fields_v2.verify(method, address, headers, key.secret or "")
        return Signer(key, headers.get("x-amz-content-sha256", UNSIGNED_PAYLOAD))
    if not authorization and "X-Amz-Algorithm" not in query:
        return Signer(None)
    fields = SignedFields.of(address, headers, wall_clock.now())
    key = await gateway.keys.find(fields.key_id)
    return Signer(key, fields.payload, fields.verify(method, address, headers, key.secret or ""))


async def authorize(request: S3Request, open_to: OpenTo) -> None:
    writing = request.http.method not in ("GET", "HEAD")
    denied = denial(request.signer.key, request.bucket, writing=writing)
    if denied and open_to == "keys":
        raise denied
    if denied and open_to not in ("keys", "itself"):
        prefix = request.query.get("prefix", "")
        if not (await _policy(request, request.bucket, denied)).allows(open_to, prefix):
            raise denied
    owner = request.gateway.settings.owner
    if any(request.headers.get(name, owner) != owner for name in _OWNER_HEADERS):
        raise S3Error("AccessDenied", "The bucket's owner is not the one that was expected.")


async def open_readable(
    request: S3Request, bucket: str, key: str, version: str | None, first_byte: int | None
) -> ObjectHandle:
    """Opens a version that the caller may read, by its key or because it is public.

    The ACL that counts is that of the version which is returned, so a race cannot reveal another.
    As in S3, a policy that allows s3:GetObject does not allow a read by version id.
    """
    if (denied := denial(request.signer.key, bucket, writing=False)) is None:
        return await request.open(bucket, key, version, first_byte)
    rules = await _policy(request, bucket, denied)
    may_get = rules.allows("s3:GetObjectVersion" if version else "s3:GetObject", key)
    # Only someone who may list is told what is missing, or the errors would show what exists.
    if rules.allows("s3:ListBucketVersions" if version else "s3:ListBucket", key):
        found = await request.open(bucket, key, version, first_byte)
    else:
        try:
            found = await request.backend.open(bucket, key, first_byte, version)
        except NotFound:
            await request.require_bucket(bucket)
            raise denied from None
    if may_get or found.manifest.attributes.get(ACL) == PUBLIC_READ:
        return found
    raise denied


def has_unlimited_key(request: S3Request) -> bool:
    """A key that is confined to a bucket is an application's, and not the owner's."""
    key = request.signer.key
    return key is not None and not key.read_only and key.bucket is None


def require_unlimited_key(request: S3Request, purpose: str) -> None:
    if not has_unlimited_key(request):
        raise S3Error(
            "AccessDenied",
            f"A key that is confined to a bucket cannot {purpose}. Use one that has no limits.",
        )


def bypasses_governance(request: S3Request) -> bool:
    """From a limited key the header has no effect, so it is refused only what is locked."""
    asked = request.headers.get("x-amz-bypass-governance-retention", "").lower() == "true"
    return asked and has_unlimited_key(request)


def require_public_allowed(gateway: Gateway) -> None:
    if not gateway.settings.public_access:
        raise S3Error("AccessDenied", "This gateway's setting public_access forbids that.")


def require_v2_allowed(gateway: Gateway) -> None:
    if not gateway.settings.signature_v2:
        raise S3Error(
            "InvalidRequest",
            "This gateway's setting signature_v2 is off. Sign with AWS4-HMAC-SHA256; in boto3, "
            "with signature_version s3v4.",
        )


async def _policy(request: S3Request, bucket: str, denied: S3Error) -> policy.Policy:
    """Raises `denied` if nothing can be public."""
    if not request.gateway.settings.public_access:
        raise denied
    return policy.parse((await request.gateway.buckets.get(bucket)).policy, bucket)
