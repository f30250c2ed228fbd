"""Lists the files of one area of a data folder in order, for listings that come in pages.

An area (`shards`, `seals` or `quarantine`) has a subfolder for each first two digits of a version
id. The cursor of a listing is a path. `~` sorts after every character in a file name, so `x~` is a
cursor just past all the paths that begin with `x`.
"""

from collections.abc import Iterator, Sequence

from decastore_node.disk_errors import is_unreadable
from decastore_node.folder import PREFIX_FOLDER, DataFolder
from decastore_protocol.errors import Unreachable


def paths_after(data: DataFolder, area: str, after: str, unreadable: list[str]) -> Iterator[str]:
    """Yields, in order, the paths of the files in `area` that sort after `after`.

    Folders that cannot be read are skipped, and added to `unreadable`.
    """

    def names(folder: str) -> list[str]:
        try:
            return data.names(folder) if f"{folder}/~" > after else []
        except OSError as error:
            if not is_unreadable(error):
                raise
            unreadable.append(folder)
            return []

    for prefix in filter(PREFIX_FOLDER.fullmatch, names(area)):
        paths = (f"{area}/{prefix}/{name}" for name in names(f"{area}/{prefix}"))
        yield from (path for path in paths if path > after)


def path_past(area: str, version: str | None) -> str:
    """Returns a cursor that sorts after all files of `version` in `area` and before those of later
    versions. For an empty `version` it is the start of the area, and for None the very start.
    """
    if version is None:
        return ""
    return f"{area}/{version[:2]}/{version}~" if version else f"{area}/"


def incomplete_listing_error(name: str, unreadable: Sequence[str]) -> Unreachable:
    what = f"file {unreadable[0]}" if "." in unreadable[0] else f"folder {unreadable[0]}/"
    return Unreachable(
        f"Node {name} cannot read its {what}, so it cannot list all that it holds. "
        "Make it readable, or drain the node."
    )
