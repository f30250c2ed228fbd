"""The operations that create, describe, list and delete buckets."""

import re
from contextlib import suppress

from aiohttp import web
from msgspec.structs import replace

from decastore_gateway.access import has_unlimited_key, require_unlimited_key
from decastore_gateway.documents import Field, document, parse, timestamp
from decastore_gateway.errors import S3Error, unsupported
from decastore_gateway.keys import denial
from decastore_gateway.operations.bucket_rules import change_rules
from decastore_gateway.request import S3Request
from decastore_protocol.api import buckets as api
from decastore_protocol.errors import Conflict, DecastoreError, NoSuchBucket
from decastore_protocol.formats.bucket_settings import BucketSettings
from decastore_protocol.limits import MAX_PAGE_ITEMS

LOCK_HEADER = "x-amz-bucket-object-lock-enabled"
DEFAULT_REGION = "us-east-1"
MAX_LISTED_BUCKETS = 10_000

_NAME = re.compile(r"(?!.*\.\.)(?![0-9]+(\.[0-9]+){3}\Z)[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]")


async def create(request: S3Request) -> web.Response:
    """Creates a bucket.

    As in S3's us-east-1, creating one that exists succeeds and changes nothing.
    """
    if not _NAME.fullmatch(request.bucket):
        raise S3Error(
            "InvalidBucketName", "Use 3 to 63 lower-case letters, digits, dots and dashes."
        )
    location = ""
    if body := await request.payload().whole():
        for element in parse(body, "CreateBucketConfiguration"):
            if element.tag != "LocationConstraint":
                raise unsupported(f"{element.tag} for a bucket")
            location = element.text or ""
    if not re.fullmatch(r"[\w:.-]{0,64}", location, re.ASCII):
        raise S3Error("InvalidLocationConstraint", "That cannot name a region.")
    lock = request.headers.get(LOCK_HEADER, "false").lower()
    if lock not in ("true", "false"):
        raise S3Error("InvalidArgument", f"{LOCK_HEADER} is true or false.")
    order = api.CreateBucket(request.bucket, location)
    if lock == "true":
        await _create_with_lock(request, order)
    else:
        await request.call(api.CREATE_BUCKET, order)
    return web.Response(headers={"Location": f"/{request.bucket}"})


async def _create_with_lock(request: S3Request, order: api.CreateBucket) -> None:
    """Object lock cannot be turned off, so a bucket that exists is never given it in passing."""
    require_unlimited_key(request, "turn on object lock")
    with suppress(NoSuchBucket):
        if (await request.bucket_settings()).rules.lock:
            return
        raise S3Error(
            "BucketAlreadyOwnedByYou",
            "The bucket exists, without object lock. To turn that on, enable versioning and then "
            "use PutObjectLockConfiguration.",
        )
    await request.call(api.CREATE_BUCKET, order)
    try:
        await change_rules(request, lambda old: replace(old, versioning="enabled", lock=True))
    except DecastoreError:
        with suppress(DecastoreError):  # So that the request can be repeated.
            await request.call(api.DELETE_BUCKET, api.BucketName(order.name))
        raise


async def head(request: S3Request) -> web.Response:
    bucket = await request.call(api.GET_BUCKET, api.BucketName(request.bucket))
    return web.Response(headers={"x-amz-bucket-region": bucket.location or DEFAULT_REGION})


async def location(request: S3Request) -> web.Response:
    bucket = await request.call(api.GET_BUCKET, api.BucketName(request.bucket))
    return document(
        "LocationConstraint", "" if bucket.location == DEFAULT_REGION else bucket.location
    )


async def delete(request: S3Request) -> web.Response:
    """A confined key could otherwise shed an empty bucket's lock, by creating the bucket anew."""
    if not has_unlimited_key(request) and await request.bucket_settings() != BucketSettings():
        require_unlimited_key(request, "delete it while it has settings")
    try:
        await request.call(api.DELETE_BUCKET, api.BucketName(request.bucket))
    except Conflict as error:
        raise S3Error("BucketNotEmpty", str(error)) from None
    return web.Response(status=204)


async def list_buckets(request: S3Request) -> web.Response:
    limit = request.number("max-buckets", MAX_LISTED_BUCKETS, 1, MAX_LISTED_BUCKETS)
    prefix, after = (request.query.get(name, "")[:128] for name in ("prefix", "continuation-token"))
    found: list[api.BucketInfo] = []
    more = True
    while more and len(found) < limit:
        page_items = min(MAX_PAGE_ITEMS, limit - len(found))
        page = await request.call(api.LIST_BUCKETS, api.ListBuckets(prefix, after, page_items))
        found += (
            bucket
            for bucket in page.buckets
            if not denial(request.signer.key, bucket.name, writing=False)
        )
        more, after = page.more, page.buckets[-1].name if page.buckets else after
    buckets: list[Field] = [
        ("Bucket", [("Name", bucket.name), ("CreationDate", timestamp(bucket.created_at))])
        for bucket in found
    ]
    paging: list[Field] = [
        ("Prefix", request.query.get("prefix")),
        ("ContinuationToken", after if more else None),
    ]
    return document(
        "ListAllMyBucketsResult", [("Owner", request.owner), ("Buckets", buckets), *paging]
    )
