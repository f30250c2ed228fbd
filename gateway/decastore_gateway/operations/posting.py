"""POST Object: an upload from an HTML form, which carries its own signed policy."""

import dataclasses
from collections.abc import AsyncIterator, Mapping
from urllib.parse import quote, urlencode

from aiohttp import web
from multidict import CIMultiDict, CIMultiDictProxy

from decastore_gateway import checksums, headers, labels, signing, signing_v2
from decastore_gateway.access import require_v2_allowed
from decastore_gateway.documents import document
from decastore_gateway.errors import S3Error
from decastore_gateway.form_policy import SizeLimits, check_form
from decastore_gateway.forms import Form
from decastore_gateway.keys import denial
from decastore_gateway.operations.writing import asked_attributes, store
from decastore_gateway.payload import Summed
from decastore_gateway.request import S3Request
from decastore_gateway.understood import NEW_OBJECT, require_understood
from decastore_protocol.api.reports import AccessKeyInfo
from decastore_protocol.grants import same_secret
from decastore_protocol.limits import MAX_KEY_BYTES
from decastore_protocol.runtime import wall_clock

_V4_FIELDS = ("x-amz-algorithm", "x-amz-credential", "x-amz-date", "x-amz-signature")


async def post(request: S3Request) -> web.Response:
    form = await Form.read(request.http)
    if "key" not in form.fields:
        raise S3Error("InvalidArgument", "The form needs a field called key, before the file.")
    if denied := denial(await _signer(request, form.fields), request.bucket, writing=True):
        raise denied
    key = form.fields["key"].replace("${filename}", form.file_name)
    if len(key.encode(errors="replace")) > MAX_KEY_BYTES:
        raise S3Error("KeyTooLongError", f"A key takes at most {MAX_KEY_BYTES} bytes.")
    fields = form.fields | {"bucket": request.bucket, "key": key}
    limits = check_form(fields, wall_clock.now())
    request = dataclasses.replace(request, key=key, headers=_as_headers(fields))
    attributes = headers.content_headers_in(request.headers) | await asked_attributes(request)
    if tagging := fields.get("tagging"):
        attributes |= labels.as_attributes(
            labels.parse_tags(tagging.encode(), labels.MAX_OBJECT_TAGS)
        )
    stream = _CheckedFile(form, limits, checksums.among(request.headers))
    stored = await store(
        request, stream, stream.algorithms, headers.metadata_in(request.headers), attributes
    )
    return _reply(request, fields, {"ETag": f'"{stream.etag}"', **stored})


async def _signer(request: S3Request, fields: Mapping[str, str]) -> AccessKeyInfo | None:
    """The key that has signed the form's policy, or None if nothing is signed."""
    keys = request.gateway.keys
    if not fields.keys() & {"awsaccesskeyid", "signature", "policy", *_V4_FIELDS}:
        return None
    if fields.keys() >= {"policy", *_V4_FIELDS} and fields["x-amz-algorithm"] == signing.ALGORITHM:
        credential, given = fields["x-amz-credential"], fields["x-amz-signature"]
        key = await keys.find(signing.parse_credential(credential)[0])
        expected = signing.form_signature(credential, fields["policy"], key.secret or "")
    elif fields.keys() >= {"policy", "awsaccesskeyid", "signature"}:
        require_v2_allowed(request.gateway)
        key, given = await keys.find(fields["awsaccesskeyid"]), fields["signature"]
        expected = signing_v2.signature_of(fields["policy"], key.secret or "")
    else:
        raise S3Error("InvalidArgument", "The form lacks its policy, or a field of its signature.")
    if not same_secret(given, expected):
        raise signing.mismatch()
    return key


def _as_headers(fields: Mapping[str, str]) -> CIMultiDictProxy[str]:
    """The fields that a PUT would send as headers. The request's own headers describe the form."""
    found = CIMultiDict(
        (name, value)
        for name, value in fields.items()
        if name in headers.CONTENT_HEADERS or (name.startswith("x-amz-") and name not in _V4_FIELDS)
    )
    if "acl" in fields:
        found["x-amz-acl"] = fields["acl"]
    require_understood(found, NEW_OBJECT)
    return CIMultiDictProxy(found)


class _CheckedFile(Summed):
    """The form's file, which raises if it breaks the policy's limits or fails its checksum."""

    def __init__(self, form: Form, limits: SizeLimits, given: dict[str, str]) -> None:
        self._limits, self._given = limits, given
        self._given_md5 = form.fields.get("content-md5")
        self.algorithms = list(given)
        super().__init__(self._limited(form), given)

    async def _limited(self, form: Form) -> AsyncIterator[bytes]:
        async for piece in form.file():
            if self.size_bytes + len(piece) > self._limits.most_bytes:
                raise S3Error(
                    "EntityTooLarge", f"The policy allows {self._limits.most_bytes} bytes."
                )
            yield piece

    def _finished(self) -> None:
        if self.size_bytes < self._limits.least_bytes:
            raise S3Error(
                "EntityTooSmall", f"The policy asks for {self._limits.least_bytes} bytes."
            )
        if self._given_md5 not in (None, checksums.text_of(bytes.fromhex(self.etag))):
            raise S3Error("BadDigest", "The file does not match its Content-MD5.")
        for algorithm, value in self._given.items():
            if value != self.checksum(algorithm):
                raise S3Error("BadDigest", f"The file does not match its {algorithm.upper()}.")


def _reply(request: S3Request, fields: Mapping[str, str], reply: dict[str, str]) -> web.Response:
    names = {"bucket": request.bucket, "key": request.key, "etag": reply["ETag"]}
    target = fields.get("success_action_redirect") or fields.get("redirect", "")
    if target.startswith(("http://", "https://")) and target.isascii() and target.isprintable():
        base, mark, fragment = target.partition("#")
        location = f"{base}{'&' if '?' in base else '?'}{urlencode(names)}{mark}{fragment}"
        return web.Response(status=303, headers=reply | {"Location": location})
    # The gateway does not know the URL under which a proxy shows it, so this one is relative.
    location = f"{request.http.raw_path.partition('?')[0].rstrip('/')}/{quote(request.key)}"
    reply |= {"Location": location}
    status = fields.get("success_action_status")
    if status == "201":
        shown = [
            ("Location", location),
            ("Bucket", request.bucket),
            ("Key", request.key),
            ("ETag", reply["ETag"]),
        ]
        return document("PostResponse", shown, 201, reply)
    return web.Response(status=200 if status == "200" else 204, headers=reply)
