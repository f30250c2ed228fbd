"""The operations on a bucket's CORS rules, policy, tags and lifecycle rules."""

import re
from collections.abc import Callable
from xml.etree.ElementTree import Element

from aiohttp import web
from msgspec.structs import replace

from decastore_gateway import labels, lifecycle, policy
from decastore_gateway.access import require_public_allowed, require_unlimited_key
from decastore_gateway.documents import Field, document, malformed, parse
from decastore_gateway.errors import S3Error
from decastore_gateway.request import S3Request
from decastore_protocol.formats.bucket_settings import BucketSettings, CorsRule
from decastore_protocol.limits import KIB

MAX_CORS_RULES = 100
MAX_CORS_BYTES = 64 * KIB

_CORS_METHODS = ("GET", "HEAD", "PUT", "POST", "DELETE")
_RULE_ELEMENTS = {
    "ID",
    "AllowedOrigin",
    "AllowedMethod",
    "AllowedHeader",
    "ExposeHeader",
    "MaxAgeSeconds",
}


async def get_cors(request: S3Request) -> web.Response:
    if not (rules := (await request.bucket_settings()).cors):
        raise S3Error("NoSuchCORSConfiguration", "The bucket has no CORS rules.")
    return document("CORSConfiguration", [("CORSRule", _rule_fields(rule)) for rule in rules])


async def put_cors(request: S3Request) -> web.Response:
    root = parse(await request.payload().whole(MAX_CORS_BYTES), "CORSConfiguration")
    if not 0 < len(root) <= MAX_CORS_RULES:
        raise malformed(f"it must have 1 to {MAX_CORS_RULES} rules")
    await _change(request, cors=tuple(map(_parse_rule, root)))
    return web.Response()


async def delete_cors(request: S3Request) -> web.Response:
    return await _change(request, cors=())


async def get_policy(request: S3Request) -> web.Response:
    if not (text := (await request.bucket_settings()).policy):
        raise S3Error("NoSuchBucketPolicy", "The bucket has no policy.")
    return web.Response(text=text, content_type="application/json")


async def policy_status(request: S3Request) -> web.Response:
    """Every policy that can be stored makes something public."""
    is_public = (
        bool((await request.bucket_settings()).policy) and request.gateway.settings.public_access
    )
    return document("PolicyStatus", [("IsPublic", is_public)])


async def put_policy(request: S3Request) -> web.Response:
    body = await request.payload().whole(policy.MAX_POLICY_BYTES)
    try:
        text = body.decode()
    except UnicodeError:
        text = ""
    if not policy.parse(text, request.bucket).grants:
        raise S3Error("MalformedPolicy", "A policy must be a JSON document, in UTF-8.")
    require_public_allowed(request.gateway)
    return await _change(request, policy=text)


async def delete_policy(request: S3Request) -> web.Response:
    return await _change(request, policy="")


async def get_tags(request: S3Request) -> web.Response:
    if not (tags := (await request.bucket_settings()).tags):
        raise S3Error("NoSuchTagSet", "The bucket has no tags.")
    return document("Tagging", labels.tag_set(tags))


async def put_tags(request: S3Request) -> web.Response:
    tags = labels.parse_tags(await request.payload().whole(), labels.MAX_BUCKET_TAGS)
    return await _change(request, tags=tags)


async def delete_tags(request: S3Request) -> web.Response:
    return await _change(request, tags={})


async def get_lifecycle(request: S3Request) -> web.Response:
    if not (rules := (await request.bucket_settings()).lifecycle):
        raise S3Error("NoSuchLifecycleConfiguration", "The bucket has no lifecycle rules.")
    return document(lifecycle.ROOT, lifecycle.fields_of(rules))


async def put_lifecycle(request: S3Request) -> web.Response:
    await _change(request, lifecycle=lifecycle.parse_rules(await request.payload().whole()))
    return web.Response()


async def delete_lifecycle(request: S3Request) -> web.Response:
    return await _change(request, lifecycle=())


async def change_settings(
    request: S3Request, change: Callable[[BucketSettings], BucketSettings]
) -> None:
    require_unlimited_key(request, "change its settings")
    await request.gateway.buckets.change(request.bucket, change)


async def _change(request: S3Request, **fields: object) -> web.Response:
    await change_settings(request, lambda old: replace(old, **fields))
    return web.Response(status=204)


def _parse_rule(rule: Element) -> CorsRule:
    if rule.tag != "CORSRule" or {each.tag for each in rule} - _RULE_ELEMENTS:
        raise malformed(f"a CORSRule can have only {', '.join(sorted(_RULE_ELEMENTS))}")

    def texts(name: str, asterisks: int) -> tuple[str, ...]:
        found = tuple((each.text or "").strip() for each in rule.findall(name))
        for text in found:
            if not re.fullmatch("[!-~]+", text) or text.count("*") > asterisks:
                raise S3Error("InvalidRequest", f"{text[:200]!r} cannot be an {name}.")
        return found

    origins, methods = texts("AllowedOrigin", 1), texts("AllowedMethod", 0)
    if not (origins and methods):
        raise malformed("a CORSRule needs an AllowedOrigin and an AllowedMethod")
    if others := set(methods).difference(_CORS_METHODS):
        raise S3Error("InvalidRequest", f"The method {min(others)} cannot be allowed.")
    max_age = rule.findtext("MaxAgeSeconds")
    if max_age is not None and not re.fullmatch(r"\s*[0-9]{1,9}\s*", max_age):
        raise malformed("MaxAgeSeconds must be a whole number")
    return CorsRule(
        origins=origins,
        methods=methods,
        headers=texts("AllowedHeader", 1),
        exposed=texts("ExposeHeader", 0),
        max_age_s=None if max_age is None else int(max_age),
        id=rule.findtext("ID"),
    )


def _rule_fields(rule: CorsRule) -> list[Field]:
    return [
        ("ID", rule.id),
        *(("AllowedOrigin", each) for each in rule.origins),
        *(("AllowedMethod", each) for each in rule.methods),
        *(("AllowedHeader", each) for each in rule.headers),
        *(("ExposeHeader", each) for each in rule.exposed),
        ("MaxAgeSeconds", rule.max_age_s),
    ]
