"""A page of keys, with those that share a prefix up to a delimiter rolled into one folder."""

from dataclasses import dataclass, field
from typing import Generic

from decastore_coordinator.catalog.tables import Catalog, Table
from decastore_protocol.api.coordinator import ListObjects
from decastore_protocol.formats.encoding import R
from decastore_protocol.limits import check_bucket, check_prefix

_PEEK_ITEMS = 16
"""How few entries to fetch after a folder. The next may be a folder too, whose keys are skipped."""


@dataclass
class Page(Generic[R]):
    records: list[tuple[str, R]] = field(default_factory=list)
    folders: list[str] = field(default_factory=list)
    more: bool = False

    def __len__(self) -> int:
        return len(self.records) + len(self.folders)


async def list_keys(
    catalog: Catalog,
    table: Table[R],
    request: ListObjects,
    suffix_length: int = 0,
    after_suffix: str = "",
) -> Page[R]:
    """Returns the page of `table` that the request asks for.

    Each name in `table` is `bucket/key` followed by a suffix of `suffix_length` characters. The
    page begins after `request.after` + `after_suffix`. Once a folder is listed, the scan jumps past
    it.
    """
    check_listing(request)
    root, page = f"{request.bucket}/", Page[R]()
    passed = folder_of(request.after, request) if request.after.startswith(request.prefix) else None
    after, skip = root + (passed or request.after + after_suffix), passed is not None
    while True:
        wanted = request.limit + 1 - len(page)
        wanted = min(wanted, _PEEK_ITEMS) if skip else wanted
        found = await catalog.page(table, wanted, root + request.prefix, after, skip)
        for name, record in found:
            key = name[len(root) : len(name) - suffix_length]
            folder = folder_of(key, request)
            if folder is None or folder != passed:
                if len(page) == request.limit:
                    page.more = True
                    return page
                if folder is None:
                    page.records.append((key, record))
                else:
                    page.folders.append(folder)
            passed, after, skip = (
                folder,
                name if folder is None else root + folder,
                folder is not None,
            )
        if len(found) < wanted:
            return page


def check_listing(request: ListObjects) -> None:
    check_bucket(request.bucket)
    for text in (request.prefix, request.after, request.delimiter):
        check_prefix(text)


def folder_of(key: str, request: ListObjects) -> str | None:
    end = key.find(request.delimiter, len(request.prefix)) if request.delimiter else -1
    return None if end < 0 else key[: end + len(request.delimiter)]
