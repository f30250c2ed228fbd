"""Pairs the entries of a folder with the objects under a prefix, in bounded memory."""

from collections.abc import AsyncGenerator
from contextlib import aclosing

from decastore._folders.attributes import Attributes
from decastore._folders.walk import Entry, LocalFile
from decastore_protocol.api.coordinator import OpenedObject
from decastore_protocol.formats.records import Manifest


async def paired(
    entries: AsyncGenerator[Entry, None], objects: AsyncGenerator[OpenedObject, None], prefix: str
) -> AsyncGenerator[tuple[Entry | None, OpenedObject | None], None]:
    """Merges the two in the order of their keys. Where a side lacks a key, it gives None.

    Python orders text by code point, which is the order of its UTF-8 and so that of a listing. Each
    side is read past a key before that key is yielded, so neither sees what a sync writes for it.
    """
    async with aclosing(entries), aclosing(objects):
        opened, entry = await anext(objects, None), await anext(entries, None)
        while entry or opened:
            if entry and (not opened or prefix + entry.name < opened.manifest.key):
                yield entry, None
                entry = await anext(entries, None)
            elif entry and opened and prefix + entry.name == opened.manifest.key:
                yield entry, opened
                opened, entry = await anext(objects, None), await anext(entries, None)
            else:
                yield None, opened
                opened = await anext(objects, None)


def same_content(file: LocalFile, manifest: Manifest) -> bool:
    """Judges by size and modification time, as rsync does, and reads no bytes."""
    same_size = file.status.st_size == manifest.size_bytes
    return same_size and Attributes.of_object(manifest).same_time(file.status)
