"""CORS: tells a browser which requests a page of another origin may make, and what it may read.

It grants no access. A request that passes still needs a signature, or an object that is public.
"""

from collections.abc import Iterable, Sequence

from aiohttp import web

from decastore.backend import SettingsCache
from decastore_gateway.addressing import Headers
from decastore_gateway.errors import S3Error
from decastore_protocol.formats.bucket_settings import CorsRule

_VARY = {"Vary": "Origin, Access-Control-Request-Headers, Access-Control-Request-Method"}


async def preflight(buckets: SettingsCache, bucket: str, headers: Headers) -> web.Response:
    origin, method = headers.get("Origin"), headers.get("Access-Control-Request-Method")
    if not (origin and method):
        raise S3Error("BadRequest", "A preflight needs Origin and Access-Control-Request-Method.")
    asked = ",".join(headers.getall("Access-Control-Request-Headers", ())).lower()
    names = [name.strip() for name in asked.split(",") if name.strip()]
    rules = (await buckets.get(bucket)).cors if bucket else ()
    if not (allowed := _allowing(rules, origin, method, names)):
        raise S3Error(
            "AccessForbidden",
            "No CORS rule of the bucket allows this origin with this method and these headers.",
            _VARY,
        )
    return web.Response(headers=allowed)


async def reply_headers(
    buckets: SettingsCache, bucket: str, http: web.BaseRequest
) -> dict[str, str]:
    """The headers for the reply to a request that is not a preflight."""
    origin = http.headers.get("Origin")
    if not (origin and bucket):
        # Without this, a cache could give a page the reply to a request that had no origin.
        return {"Vary": "Origin"} if http.method in ("GET", "HEAD") else {}
    method = http.headers.get("Access-Control-Request-Method", http.method)
    return _allowing((await buckets.get(bucket)).cors, origin, method, []) or _VARY


def _allowing(
    rules: Iterable[CorsRule], origin: str, method: str, names: Sequence[str]
) -> dict[str, str]:
    """The headers of the first rule that allows the request, or none."""
    if not all(text.isascii() and text.isprintable() for text in (origin, *names)):
        return {}
    for rule in rules:
        patterns = [each.lower() for each in rule.headers]
        if (
            method in rule.methods
            and _matches(origin, rule.origins)
            and all(_matches(name, patterns) for name in names)
        ):
            anyone = "*" in rule.origins
            found = {
                "Access-Control-Allow-Origin": "*" if anyone else origin,
                "Access-Control-Allow-Credentials": "" if anyone else "true",
                "Access-Control-Allow-Methods": ", ".join(rule.methods),
                "Access-Control-Allow-Headers": ", ".join(names),
                "Access-Control-Expose-Headers": ", ".join(rule.exposed),
                "Access-Control-Max-Age": "" if rule.max_age_s is None else str(rule.max_age_s),
            }
            return {name: value for name, value in found.items() if value} | _VARY
    return {}


def _matches(text: str, patterns: Iterable[str]) -> bool:
    """A pattern has at most one asterisk, which stands for any characters."""
    for pattern in patterns:
        start, asterisk, end = pattern.partition("*")
        if (
            text.startswith(start) and text[len(start) :].endswith(end)
            if asterisk
            else text == start
        ):
            return True
    return False
