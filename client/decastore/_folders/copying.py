"""Copies and moves objects within the store, one by its key or all under a prefix."""

from collections.abc import AsyncGenerator, Mapping
from contextlib import aclosing

from decastore._bulk.copier import Copy, copy_objects
from decastore._data.object_reader import ObjectReader
from decastore._folders.results import Action
from decastore._folders.scope import Scope
from decastore._folders.tally import Tally
from decastore._results import ObjectInfo
from decastore._session import Session
from decastore_protocol.errors import DecastoreError, InvalidRequest
from decastore_protocol.limits import check_bucket, check_key, check_metadata
from decastore_protocol.phrases import quoted


async def copy_one(
    session: Session,
    source: tuple[str, str],
    target: tuple[str, str],
    metadata: Mapping[str, str] | None,
    *,
    move: bool,
) -> ObjectInfo:
    """`source` and `target` are each a bucket and a key."""
    bucket, key = target
    check_bucket(bucket)
    check_key(key)
    check_metadata(metadata or {})
    if source == target and (move or metadata is None):
        raise InvalidRequest(
            f"{quoted(key)} is both the source and the destination. Give another key or bucket."
        )
    reader = await ObjectReader.open(session, *source)

    async def only() -> AsyncGenerator[Copy, None]:
        yield Copy(reader.manifest, bucket, key, metadata)

    async with aclosing(copy_objects(session, only(), move=move)) as results:
        [result] = [result async for _, result in results]
    if isinstance(result, DecastoreError):
        raise result
    return result


async def copy_all(
    session: Session, source: Scope, target: Scope, tally: Tally, *, move: bool, dry_run: bool
) -> None:
    """No copy is ever made among the sources, where it could replace one or be listed as one."""
    action: Action = "move" if move else "copy"

    def is_source(key: str) -> bool:
        inside = target.bucket == source.bucket and key.startswith(source.prefix)
        return inside and not source.excludes(key)

    if is_source(target.prefix):
        where = "the source itself" if target.prefix == source.prefix else "inside the source"
        raise InvalidRequest(
            f"Cannot {action} {quoted(source.prefix)} to {quoted(target.prefix)}, which is "
            f"{where}. Give another prefix or bucket."
        )

    def check(key: str, to_key: str) -> None:
        try:
            check_key(to_key)
        except InvalidRequest as error:
            raise InvalidRequest(f"Cannot {action} {quoted(key)}. {error}") from None
        if is_source(to_key):
            raise InvalidRequest(
                f"Cannot {action} {quoted(key)} to {quoted(to_key)}, which is inside the source. "
                "Go by way of another prefix."
            )

    async def copies() -> AsyncGenerator[Copy, None]:
        async with aclosing(source.objects(session)) as objects:
            async for opened in objects:
                manifest = opened.manifest
                to_key = target.prefix + source.name_of(manifest.key)
                try:
                    check(manifest.key, to_key)
                except InvalidRequest as error:
                    tally.fail(manifest.key, error)
                    continue
                if dry_run:
                    tally.done(action, manifest.key, manifest.size_bytes, to=to_key)
                else:
                    yield Copy(manifest, target.bucket, to_key)

    async with (
        aclosing(copies()) as wanted,
        aclosing(copy_objects(session, wanted, move=move)) as results,
    ):
        async for copy, result in results:
            if isinstance(result, DecastoreError):
                tally.fail(copy.source.key, result)
            else:
                tally.done(action, copy.source.key, result.size, to=copy.key)
