"""The shards in a data folder. Every method blocks on the disk, and is safe to call from threads.

A write merges: it adds chunks to a shard and never takes an intact one away. Writes therefore
commute, and a late or repeated one can do no harm. Only `delete` removes chunks.
"""

import errno
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain, groupby, islice

from decastore_node.disk import File
from decastore_node.folder import DataFolder, path_past
from decastore_protocol import world
from decastore_protocol.encoding import Bytes
from decastore_protocol.envelope import PREFIX_BYTES
from decastore_protocol.errors import Conflict, CorruptData, NotFound, UnknownFormat
from decastore_protocol.node_api import Checked, DeleteChunks, ShardEntry, ShardPage
from decastore_protocol.shard import (
    ShardHeader,
    StripeHeader,
    StripeName,
    chunk_is_intact,
    decode_head,
    encode_head,
    head_size,
    table_digest,
)

log = logging.getLogger(__name__)

Chunks = Mapping[int, Sequence[Bytes]]
"""For each position, the pieces that make up its chunk."""
Runs = dict[tuple[int, ...], bytes]
"""For each run of ascending positions, their chunks end to end."""

_MAX_RUN_CHUNKS = 12
_SHARDS = "shards"
_QUARANTINE = "quarantine"


class _Shard:
    """An open shard file whose header is intact and belongs under its name."""

    def __init__(self, file: File, name: StripeName, store: str | None) -> None:
        self._file = file
        self._chunks_offset = head_size(self._read(0, PREFIX_BYTES))
        self.header = decode_head(self._read(0, self._chunks_offset))
        if (self.header.stripe.name, self.header.stripe.store) != (name, store):
            raise CorruptData(f"The file of shard {name} holds another shard.")
        self._slots = {position: slot for slot, position in enumerate(self.header.positions)}

    def chunks(self, positions: Sequence[int]) -> dict[int, bytes]:
        """Those of `positions` that are there in full, unchecked."""
        found = {p: self._read_run((p,)) for p in positions if p in self._slots}
        return {position: chunk for position, chunk in found.items() if chunk}

    def runs(self, positions: Sequence[int]) -> Runs:
        """As `chunks`, with those that lie side by side in one piece."""
        wanted, runs = set(positions), {}
        for is_wanted, neighbours in groupby(self.header.positions, wanted.__contains__):
            while is_wanted and (run := tuple(islice(neighbours, _MAX_RUN_CHUNKS))):
                if piece := self._read_run(run):
                    runs[run] = piece
                else:
                    runs |= {(position,): chunk for position, chunk in self.chunks(run).items()}
        return runs

    def intact_chunks(self) -> dict[int, Sequence[Bytes]]:
        stripe = self.header.stripe
        return {
            position: [chunk]
            for position, chunk in self.chunks(self.header.positions).items()
            if chunk_is_intact(stripe.name, stripe.checksums, position, [chunk])
        }

    def _read_run(self, run: tuple[int, ...]) -> bytes:
        """Whole, or empty."""
        size = self.header.stripe.chunk_bytes
        piece = self._read(self._chunks_offset + self._slots[run[0]] * size, len(run) * size)
        return piece if len(piece) == len(run) * size else b""

    def _read(self, offset: int, size_bytes: int) -> bytes:
        try:
            return self._file.read(offset, size_bytes)
        except OSError as error:
            if error.errno == errno.EIO:  # A bad sector costs its chunk, not the shard.
                return b""
            raise


class Shards:
    def __init__(self, folder: DataFolder) -> None:
        self._folder = folder
        self._disk = folder.disk

    def write(self, stripe: StripeHeader, chunks: Chunks) -> tuple[int, ...]:
        """Check `chunks` and add them durably. Returns all that the shard now holds."""
        for position, pieces in chunks.items():
            if not chunk_is_intact(stripe.name, stripe.checksums, position, pieces):
                raise CorruptData(f"Chunk {position} of {stripe.name} arrived damaged.")
        with self._folder.locked(stripe.name):
            merged = {**self._salvage(stripe), **chunks}
            self._replace(stripe, merged)
            self._folder.require_present()
        return tuple(sorted(merged))

    def read(self, name: StripeName, positions: Sequence[int]) -> tuple[bytes, Runs]:
        """The checksum table, and those of the chunks that are here. The reader checks them."""
        self._folder.require_present()
        with self._open(name) as shard:
            return shard.header.stripe.checksums, shard.runs(positions)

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
                    self._quarantine(name)
                    self._folder.remove(_path(name))
                return Checked(unreadable=True)
            corrupt = tuple(position for position in header.positions if position not in intact)
            if corrupt and quarantine:
                self._quarantine(name)
                with suppress(OSError):  # On a full disk, the repair's write drops them instead.
                    self._replace(header.stripe, intact)
            return Checked(table_digest(header.stripe.checksums), tuple(intact), corrupt)

    def delete(self, order: DeleteChunks) -> int:
        """Carry out a deletion and return the bytes freed."""
        path = _path(order.name, _QUARANTINE if order.quarantined else _SHARDS)
        with self._folder.locked(order.name):
            entry = self._describe(path)
            if entry is None:
                return 0
            if entry.write_id != order.write_id:
                raise Conflict(f"Shard {order.name} was written after it was listed, and is kept.")
            if not set(order.keep) & set(entry.positions):
                self._folder.remove(path)
                return entry.size_bytes
            with self._open(order.name) as shard:
                stripe, kept = shard.header.stripe, shard.chunks(order.keep)
            self._replace(stripe, {position: [chunk] for position, chunk in kept.items()})
            return (len(entry.positions) - len(kept)) * stripe.chunk_bytes

    def list(self, after: str, limit: int, after_version: str | None = None) -> ShardPage:
        self._folder.require_present()
        after = max(after, path_past(_SHARDS, after_version))
        areas = (self._folder.paths_after(area, after) for area in (_QUARANTINE, _SHARDS))
        paths = list(islice(chain(*areas), limit))
        entries = tuple(filter(None, map(self._describe, paths)))
        return ShardPage(entries, paths[-1] if len(paths) == limit else None)

    def _salvage(self, stripe: StripeHeader) -> Chunks:
        """What is worth keeping of the shard that a write is about to replace."""
        try:
            with self._open(stripe.name) as shard:
                if shard.header.stripe.checksums != stripe.checksums:
                    raise Conflict(f"Stripe {stripe.name} is already stored with other content.")
                intact = shard.intact_chunks()
        except NotFound:
            return {}
        except CorruptData:
            self._quarantine(stripe.name)
            return {}
        if len(intact) < len(shard.header.positions):
            self._quarantine(stripe.name)
        return intact

    def _replace(self, stripe: StripeHeader, chunks: Chunks) -> None:
        if not chunks:
            self._folder.remove(_path(stripe.name))
            return
        header = ShardHeader(stripe, tuple(sorted(chunks)), world.random_hex(8))
        pieces = chain.from_iterable(chunks[position] for position in header.positions)
        self._folder.write(_path(stripe.name), [encode_head(header), *pieces])

    def _quarantine(self, name: StripeName) -> None:
        """Keep a damaged file as evidence, until gc finds that its stripe no longer needs it."""
        log.warning("Shard %s is damaged; keeping it in %s/", name, _QUARANTINE)
        path = _path(name, _QUARANTINE)
        with suppress(OSError):
            self._folder.make_folder(path.rpartition("/")[0])
            self._disk.remove(path)
            self._disk.link(_path(name), path)

    def _describe(self, path: str) -> ShardEntry | None:
        """None for a file that is gone, is no shard, or is from a later release."""
        area, _, file_name = path.split("/")
        name = StripeName.parse(file_name)
        if name is None or path != _path(name, area):
            return None
        with suppress(FileNotFoundError, UnknownFormat), self._disk.open(path) as file:
            if area == _SHARDS:
                with suppress(CorruptData):
                    header = _Shard(file, name, self._folder.identity.store).header
                    digest = table_digest(header.stripe.checksums)
                    return ShardEntry(
                        name, header.positions, header.write_id, file.size(), False, digest
                    )
            return ShardEntry(name, (), "", file.size(), quarantined=area == _QUARANTINE)
        return None

    @contextmanager
    def _open(self, name: StripeName, *, uncached: bool = False) -> Iterator[_Shard]:
        with ExitStack() as stack:
            try:
                file = stack.enter_context(self._disk.open(_path(name)))
            except FileNotFoundError:
                self._folder.require_present()
                raise NotFound(f"Node {self._folder.name} has no shard {name}.") from None
            if uncached:
                file.drop_from_cache()
            yield _Shard(file, name, self._folder.identity.store)


def _path(name: StripeName, area: str = _SHARDS) -> str:
    return f"{area}/{name.version[:2]}/{name}"
