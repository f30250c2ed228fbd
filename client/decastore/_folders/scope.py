"""The objects that a call works on: those under one prefix of a bucket, less the excluded."""

from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing

from decastore._bulk.listing import list_manifests
from decastore._folders.exclusions import Exclusions
from decastore._session import Session
from decastore_protocol.api.coordinator import OpenedObject
from decastore_protocol.errors import NotFound
from decastore_protocol.limits import check_bucket, check_prefix
from decastore_protocol.phrases import quoted


def folder_prefix(prefix: str) -> str:
    """Adds a trailing slash, so that `photos` matches `photos/a` and not `photos-old/a`."""
    return prefix if not prefix or prefix.endswith("/") else prefix + "/"


class Scope:
    def __init__(self, bucket: str, prefix: str, exclude: str | Iterable[str] = ()) -> None:
        self.bucket = bucket
        self.named = prefix
        """The prefix as it was given."""
        self.prefix = folder_prefix(prefix)
        self.exclusions = Exclusions(exclude)
        check_bucket(bucket)
        check_prefix(self.prefix)

    def name_of(self, key: str) -> str:
        return key.removeprefix(self.prefix)

    def excludes(self, key: str) -> bool:
        return self.exclusions.match(self.name_of(key))

    async def objects(
        self, session: Session, *, required: bool = True
    ) -> AsyncGenerator[OpenedObject, None]:
        """Yields them in key order. If `required`, a prefix with no key under it raises NotFound.

        The prefix's own key does not count. It is what S3 tools leave as a folder's marker.
        """
        found = False
        async with aclosing(list_manifests(session, self.bucket, self.prefix)) as listing:
            async for opened in listing:
                found |= opened.manifest.key != self.prefix
                if not self.excludes(opened.manifest.key):
                    yield opened
        if required and not found:
            raise self.nothing_there()

    def nothing_there(self) -> NotFound:
        return NotFound(
            f"No key begins with {quoted(self.prefix)} in bucket {self.bucket}. "
            "See what is there: decastore ls"
        )
