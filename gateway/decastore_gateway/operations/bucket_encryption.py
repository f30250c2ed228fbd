"""The operations on a bucket's default encryption, which the coordinator enforces."""

from contextlib import suppress

from aiohttp import web
from msgspec.structs import replace

from decastore_gateway import sse
from decastore_gateway.documents import Field, children, document, malformed, parse, refuse
from decastore_gateway.errors import S3Error
from decastore_gateway.operations.bucket_rules import change_rules
from decastore_gateway.request import S3Request
from decastore_protocol.api.encryption import DESCRIBE_STORE_KEY
from decastore_protocol.errors import UnknownRoute
from decastore_protocol.net.transport import Nothing

_ROOT = "ServerSideEncryptionConfiguration"
_DEFAULT = "ApplyServerSideEncryptionByDefault"


async def get(request: S3Request) -> web.Response:
    if not ((await request.bucket_settings()).rules.encrypt or await _encrypts_all(request)):
        raise S3Error(f"{_ROOT}NotFoundError", "The bucket has no default encryption.")
    rule: list[Field] = [(_DEFAULT, [("SSEAlgorithm", sse.ALGORITHM)]), ("BucketKeyEnabled", False)]
    return document(_ROOT, [("Rule", rule)])


async def put(request: S3Request) -> web.Response:
    """BucketKeyEnabled concerns only keys from KMS, so it has no effect, as in S3."""
    root = parse(await request.payload().whole(), _ROOT)
    if (rule := children(root, "Rule").get("Rule")) is None:
        raise malformed("it needs a Rule")
    refuse(rule, "BlockedEncryptionTypes")
    if (default := children(rule, _DEFAULT, "BucketKeyEnabled").get(_DEFAULT)) is None:
        raise malformed(f"a Rule needs {_DEFAULT}")
    found = children(default, "SSEAlgorithm", "KMSMasterKeyID")
    sse.require_aes(default.findtext("SSEAlgorithm", "").strip(), "MalformedXML")
    if "KMSMasterKeyID" in found and found["KMSMasterKeyID"].text:
        raise S3Error("InvalidArgument", f"{sse.ALGORITHM} takes no KMSMasterKeyID.")
    await change_rules(request, lambda old: replace(old, encrypt=True))
    return web.Response()


async def delete(request: S3Request) -> web.Response:
    """Objects stay as they are, and a store that encrypts everything goes on doing so."""
    await change_rules(request, lambda old: replace(old, encrypt=False))
    return web.Response(status=204)


async def _encrypts_all(request: S3Request) -> bool:
    with suppress(UnknownRoute):  # A coordinator of the first release.
        return (await request.call(DESCRIBE_STORE_KEY, Nothing())).encrypts_all
    return False
