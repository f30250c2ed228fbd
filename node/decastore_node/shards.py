"""The shards in a data folder. Every method blocks on the disk, and is safe to call from threads.

A write merges: it adds chunks to a shard and never takes an intact one away. Writes therefore
commute, and a late or repeated one can do no harm. Only `delete` removes chunks.

A file that is damaged or cannot be read is moved to quarantine before anything takes its place,
since it may hold good chunks. Quarantine keeps every such copy until gc deletes it, and `salvage`
searches the copies for a reader that cannot do without them.
"""

import logging
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain, count, islice

from decastore_node.disk import File
from decastore_node.disk_errors import ABSENT, is_unreadable
from decastore_node.folder import DataFolder
from decastore_node.listing import incomplete_listing_error, path_past, paths_after
from decastore_node.shard_file import Runs, ShardFile, chunks_from_end
from decastore_protocol.api.node import (
    MAX_SLICES_BYTES,
    Checked,
    DeleteChunks,
    DropShards,
    ReadSlices,
    SalvageChunks,
    Salvaged,
    ShardEntry,
    ShardPage,
    ShardScan,
    Slices,
)
from decastore_protocol.errors import Conflict, CorruptData, InvalidRequest, NotFound, UnknownFormat
from decastore_protocol.formats.encoding import Bytes
from decastore_protocol.formats.shard import (
    ShardHeader,
    StripeHeader,
    StripeName,
    chunk_is_intact,
    encode_head,
    table_digest,
)
from decastore_protocol.limits import MAX_STRIPE_CHUNKS
from decastore_protocol.runtime import ids

log = logging.getLogger(__name__)

Chunks = Mapping[int, Sequence[Bytes]]
"""For each position, the pieces that make up its chunk."""

_SHARDS = "shards"
_QUARANTINE = "quarantine"
AREAS = (_SHARDS, _QUARANTINE)
_FILE_NAME = re.compile(r"([^.]+)(?:\.([1-9][0-9]{0,8}))?")
"""A stripe's name and, for all but the first of its copies in quarantine, the copy's number."""


class Shards:
    def __init__(self, folder: DataFolder) -> None:
        self._folder = folder
        self._disk = folder.disk

    def write(self, stripe: StripeHeader, chunks: Chunks) -> tuple[int, ...]:
        """Checks `chunks` and adds them durably.

        Returns all the positions that the shard now holds.
        """
        for position, pieces in chunks.items():
            if not chunk_is_intact(stripe.name, stripe.checksums, position, pieces):
                raise CorruptData(f"Chunk {position} of {stripe.name} arrived damaged.")
        with self._folder.locked(stripe.name):
            intact, damaged = self._existing(stripe)
            merged = {**intact, **chunks}
            self._replace(stripe, merged, quarantine=damaged)
            self._folder.require_present()
        return tuple(sorted(merged))

    def read(self, name: StripeName, positions: Sequence[int]) -> tuple[bytes, Runs]:
        """The checksum table, and those of the chunks that are here. The reader checks them."""
        self._folder.require_present()
        with self._open(name) as shard:
            return shard.header.stripe.checksums, shard.runs(positions)

    def chunks(self, name: StripeName, positions: Sequence[int]) -> tuple[bytes, dict[int, bytes]]:
        """Like `read`, for the node's own use."""
        self._folder.require_present()
        with self._open(name) as shard:
            return shard.header.stripe.checksums, shard.chunks(positions)

    def slices(self, asked: ReadSlices) -> Slices:
        if sum(size_bytes for _, _, size_bytes in asked.slices) > MAX_SLICES_BYTES:
            raise InvalidRequest("The slices are too large. Read whole chunks instead.")
        self._folder.require_present()
        with self._open(asked.name) as shard:
            return Slices(tuple(shard.slice(*each) for each in asked.slices))

    def check(self, name: StripeName, quarantine: bool) -> Checked:
        """Read a shard back and check every chunk. With `quarantine`, set aside what is bad."""
        with self._folder.locked(name):
            try:
                with self._open(name, uncached=True) as shard:
                    header, intact = shard.header, shard.intact_chunks()
            except NotFound:
                return Checked()
            except CorruptData:
                if quarantine:
                    with suppress(OSError):  # If it cannot be moved, it stays where it is.
                        self._quarantine(name)
                return Checked(unreadable=True)
            corrupt = tuple(position for position in header.positions if position not in intact)
            if corrupt and quarantine:
                with suppress(OSError):  # On a full disk, the repair's write drops them instead.
                    self._replace(header.stripe, intact, quarantine=True)
            return Checked(table_digest(header.stripe.checksums), tuple(intact), corrupt)

    def delete(self, order: DeleteChunks) -> int:
        """Carry out a deletion and return the bytes freed."""
        path = _copy_path(order.name, order.write_id) if order.quarantined else _path(order.name)
        with self._folder.locked(order.name):
            entry = self._describe(path)
            if entry is None:
                return 0
            if entry.write_id != order.write_id:
                raise Conflict(f"Shard {order.name} was written after it was listed, and is kept.")
            if order.keep and not entry.positions and not order.quarantined:
                raise Conflict(f"Shard {order.name} may hold chunks that are needed, and is kept.")
            if not set(order.keep) & set(entry.positions):
                self._folder.remove(path)
                return entry.size_bytes
            with self._open(order.name) as shard:
                stripe, kept = shard.header.stripe, shard.chunks(order.keep)
            damaged = len(kept) < len(set(order.keep) & set(entry.positions))
            self._replace(stripe, {p: [chunk] for p, chunk in kept.items()}, quarantine=damaged)
            return (len(entry.positions) - len(kept)) * stripe.chunk_bytes

    def drop(self, order: DropShards) -> int:
        """Removes the shards of segments, and returns the bytes freed. gc finds any that stay."""
        freed_bytes, folders = 0, set[str]()
        for segment, stripes in order.segments:
            for name in (StripeName.within(segment, index) for index in range(stripes)):
                with self._folder.locked(name), suppress(*ABSENT):
                    with self._disk.open(_path(name)) as file:
                        size_bytes = file.size()
                    self._disk.remove(_path(name))
                    freed_bytes += size_bytes
                    folders.add(_path(name).rpartition("/")[0])
        # gc forgets a blob that no node lists, so a power cut must not bring its shards back.
        for folder in sorted(folders):
            try:
                self._disk.sync_folder(folder)
            except FileNotFoundError:  # It has been pruned meanwhile.
                self._disk.sync_folder(_SHARDS)
        return freed_bytes

    def list(self, after: str, limit: int, after_version: str | None = None) -> ShardPage:
        """Returns a page of shards.

        Raises Unreachable if it would have to skip an unreadable folder.
        """
        scan = self.scan(after, limit, after_version)
        if scan.unreadable:
            raise incomplete_listing_error(self._folder.name, scan.unreadable)
        return scan.page

    def scan(self, after: str, limit: int, after_version: str | None = None) -> ShardScan:
        self._folder.require_present()
        after = max(after, path_past(_SHARDS, after_version))
        unreadable: list[str] = []
        areas = (paths_after(self._folder, a, after, unreadable) for a in (_QUARANTINE, _SHARDS))
        paths = tuple(islice(filter(parse_path, chain(*areas)), limit))
        entries = tuple(filter(None, map(self._describe, paths)))
        page = ShardPage(entries, paths[-1] if len(paths) == limit else None)
        return ShardScan(page, tuple(unreadable))

    def salvage(self, asked: SalvageChunks) -> Salvaged:
        """Returns the requested chunks that match their checksums, from the shard or from any of
        its quarantined copies.
        """
        name, found = asked.name, dict[int, bytes]()
        table = asked.checksums if table_digest(asked.checksums) == asked.digest else b""
        with self._folder.locked(name):
            for path in (_path(name), *self._copies(name)):
                with suppress(NotFound, CorruptData, UnknownFormat), self._open_file(path) as file:
                    wanted = [position for position in asked.positions if position not in found]
                    candidates: Iterable[tuple[int, bytes]]
                    try:
                        shard = ShardFile(file, name, self._folder.identity.store)
                    except CorruptData:
                        pieces = chunks_from_end(file, asked.chunk_bytes, MAX_STRIPE_CHUNKS)
                        candidates = ((p, piece) for piece in pieces for p in wanted)
                    else:
                        if table_digest(shard.header.stripe.checksums) == asked.digest:
                            table = shard.header.stripe.checksums
                        candidates = shard.chunks(wanted).items()
                    found |= {p: c for p, c in candidates if chunk_is_intact(name, table, p, [c])}
        return Salvaged(table, found)

    def _existing(self, stripe: StripeHeader) -> tuple[Chunks, bool]:
        """The intact chunks of the shard that a write will replace, and whether it is damaged."""
        try:
            with self._open(stripe.name) as shard:
                if shard.header.stripe.checksums != stripe.checksums:
                    raise Conflict(f"Stripe {stripe.name} is already stored with other content.")
                intact = shard.intact_chunks()
        except NotFound:
            return {}, False
        except CorruptData:
            return {}, True
        return intact, len(intact) < len(shard.header.positions)

    def _replace(self, stripe: StripeHeader, chunks: Chunks, *, quarantine: bool) -> None:
        """Replaces the shard's file with one that holds `chunks`, or removes it if there are none.

        With `quarantine`, the old file is moved there. If that fails, the old file stays in place.
        """
        name = stripe.name
        if chunks:
            header = ShardHeader(stripe, tuple(sorted(chunks)), ids.random_hex(8))
            pieces = chain.from_iterable(chunks[position] for position in header.positions)
            keep_old = partial(self._quarantine, name, by_link=True) if quarantine else None
            self._folder.write(_path(name), [encode_head(header), *pieces], keep_old)
        elif quarantine:
            self._quarantine(name)
        else:
            self._folder.remove(_path(name))

    def _quarantine(self, name: StripeName, *, by_link: bool = False) -> None:
        """Put the shard's file durably into quarantine, beside earlier copies. Raises OSError.

        With `by_link` it also keeps its own name where the file system allows that, so that a
        crash before it is replaced loses nothing.
        """
        folder = _path(name, _QUARANTINE).rpartition("/")[0]
        taken = self._copies(name)
        paths = (_copy_path(name, str(number or "")) for number in count())
        source, target = _path(name), next(path for path in paths if path not in taken)
        with self._folder.keeping(folder):
            self._folder.make_folder(folder)
            try:
                self._disk.link(source, target)
            except OSError:  # A folder, another user's file, or a file system without hard links.
                self._disk.rename(source, target)
        self._disk.sync_folder(folder)
        if not by_link:
            self._folder.remove(source)
        log.warning("Shard %s is damaged or unreadable; keeping it as %s", name, target)

    def _copies(self, name: StripeName) -> Sequence[str]:
        """The paths of the shard's copies in quarantine."""
        folder, _, file_name = _path(name, _QUARANTINE).rpartition("/")
        return [f"{folder}/{n}" for n in self._folder.names(folder) if n.startswith(file_name)]

    def _describe(self, path: str) -> ShardEntry | None:
        """Describes a file for a listing.

        None if it is gone, is not a shard, or has a later format.
        """
        if (parsed := parse_path(path)) is None:
            return None
        (name, copy), quarantined, size_bytes = parsed, path.startswith(_QUARANTINE), 0
        try:
            with suppress(CorruptData), self._open_file(path) as file:
                size_bytes = file.size()
                if not quarantined:
                    header = ShardFile(file, name, self._folder.identity.store).header
                    digest = table_digest(header.stripe.checksums)
                    return ShardEntry(
                        name, header.positions, header.write_id, size_bytes, False, digest
                    )
        except (NotFound, UnknownFormat):
            return None
        return ShardEntry(name, (), copy, size_bytes, quarantined)

    @contextmanager
    def _open(self, name: StripeName, *, uncached: bool = False) -> Iterator[ShardFile]:
        with self._open_file(_path(name)) as file:
            if uncached:
                file.drop_from_cache()
            yield ShardFile(file, name, self._folder.identity.store)

    @contextmanager
    def _open_file(self, path: str) -> Iterator[File]:
        """Raises NotFound only if the file is absent, and CorruptData if it cannot be read."""
        node, name = self._folder.name, path.rpartition("/")[2]
        try:
            with self._folder.reading(path) as file:
                yield file
        except ABSENT:
            self._folder.require_present()
            raise NotFound(f"Node {node} has no shard {name}.") from None
        except OSError as error:
            if not is_unreadable(error):
                raise
            self._folder.require_present()  # If the whole disk is gone, the file is not to blame.
            raise CorruptData(f"Node {node} cannot read shard {name}: {error.strerror}.") from None


def _path(name: StripeName, area: str = _SHARDS) -> str:
    return f"{area}/{name.version[:2]}/{name}"


def _copy_path(name: StripeName, copy: str) -> str:
    return _path(name, _QUARANTINE) + (f".{copy}" if copy else "")


def parse_path(path: str) -> tuple[StripeName, str] | None:
    """The stripe and the copy's number, or None for a path that this module never makes."""
    match = _FILE_NAME.fullmatch(path.rpartition("/")[2])
    if match and (name := StripeName.parse(match[1])):
        copy = match[2] or ""
        if path in (_path(name), _copy_path(name, copy)):
            return name, copy
    return None
