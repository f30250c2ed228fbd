"""A request whose signature has been checked, with all that an operation needs."""

import re
from contextlib import suppress
from dataclasses import dataclass

from aiohttp import web

from decastore.backend import Backend, ObjectHandle, SettingsCache
from decastore_gateway import versions
from decastore_gateway.addressing import Headers
from decastore_gateway.documents import Field
from decastore_gateway.errors import S3Error
from decastore_gateway.keys import Keys
from decastore_gateway.payload import Payload
from decastore_gateway.settings import GatewaySettings
from decastore_gateway.signing import UNSIGNED_PAYLOAD, Chain
from decastore_gateway.transfers.memory import Memory
from decastore_protocol.api.buckets import GET_BUCKET, BucketName
from decastore_protocol.api.coordinator import Permission
from decastore_protocol.api.reports import AccessKeyInfo
from decastore_protocol.errors import NotFound
from decastore_protocol.formats.bucket_settings import BucketSettings
from decastore_protocol.formats.records import Manifest
from decastore_protocol.net.transport import A, Call, Q


@dataclass(frozen=True)
class Gateway:
    """What all requests share."""

    backend: Backend
    settings: GatewaySettings
    keys: Keys
    buckets: SettingsCache
    memory: Memory


@dataclass(frozen=True)
class Signer:
    """Who has signed a request, and how its body is protected."""

    key: AccessKeyInfo | None
    """None if the request is not signed."""
    protection: str = UNSIGNED_PAYLOAD
    """The x-amz-content-sha256 that was signed."""
    chain: Chain | None = None
    """For the signatures of the body's chunks, which only Signature V4 has."""


@dataclass(frozen=True)
class S3Request:
    id: str
    http: web.BaseRequest
    bucket: str
    key: str
    query: dict[str, str]
    headers: Headers
    """With the options of the query among them."""
    signer: Signer
    gateway: Gateway
    reply_headers: dict[str, str]
    """Those that any reply to this request gets."""

    @property
    def backend(self) -> Backend:
        return self.gateway.backend

    @property
    def version(self) -> str | None:
        """The id of the version that the query names."""
        return versions.checked_id(self.query.get("versionId"))

    @property
    def owner(self) -> list[Field]:
        return [(name, self.gateway.settings.owner) for name in ("ID", "DisplayName")]

    async def begin_reply(self, response: web.StreamResponse) -> None:
        """Sends the status and the headers of a reply that is streamed."""
        response.headers.update(self.reply_headers)
        await response.prepare(self.http)

    def payload(self, *, also: str | None = None, checksum_headers: bool = True) -> Payload:
        signer = self.signer
        return Payload(
            self.http,
            self.headers,
            signer.protection,
            signer.chain,
            self.gateway.memory,
            also=also,
            checksum_headers=checksum_headers,
        )

    async def call(self, call: Call[Q, A, Permission], question: Q) -> A:
        return await self.backend.call(call, question)

    async def require_bucket(self, bucket: str | None = None) -> None:
        await self.call(GET_BUCKET, BucketName(bucket or self.bucket))

    async def bucket_settings(self) -> BucketSettings:
        await self.require_bucket()
        return await self.gateway.buckets.get(self.bucket)

    async def manifest(self) -> Manifest:
        """That of the version which the request is about. Raises as `open` does."""
        return (await self.open(self.bucket, self.key, self.version)).manifest

    async def open(
        self, bucket: str, key: str, version: str | None, first_byte: int | None = None
    ) -> ObjectHandle:
        """Opens a version, or raises S3's error for a marker or for what is missing."""
        try:
            return await self.backend.open(bucket, key, first_byte, version)
        except NotFound:
            if (marker := await self.marker(bucket, key, version)) is None:
                await self.require_bucket(bucket)
            raise versions.unreadable(version, marker) from None

    async def marker(self, bucket: str, key: str, version: str | None) -> Manifest | None:
        """That version, or with None the newest, if it is a delete marker."""
        with suppress(NotFound):
            if (found := await self.backend.find(bucket, key, version)).marker:
                return found
        return None

    def number(self, name: str, default: int, least: int = 0, most: int = 2**31 - 1) -> int:
        """Returns a query parameter as an integer, after checking its range."""
        text = self.query.get(name, str(default))
        if not (re.fullmatch("[0-9]{1,10}", text) and least <= int(text) <= most):
            raise S3Error(
                "InvalidArgument", f"{name} must be a whole number from {least} to {most}."
            )
        return int(text)
