"""Reads the chunks of one shard file, as far as the file allows."""

from collections.abc import Iterator, Sequence
from itertools import groupby, islice

from decastore_node.disk import File
from decastore_node.disk_errors import is_unreadable, retrying
from decastore_protocol.errors import CorruptData
from decastore_protocol.formats.encoding import Bytes
from decastore_protocol.formats.envelope import PREFIX_BYTES
from decastore_protocol.formats.shard import StripeName, chunk_is_intact, decode_head, head_size
from decastore_protocol.limits import KIB
from decastore_protocol.net.file_range import FileRange

Runs = dict[tuple[int, ...], bytes | FileRange]
"""Maps each run of ascending positions to the bytes of their chunks, concatenated."""

_MAX_RUN_CHUNKS = 12
_MIN_UNCOPIED_BYTES = 512 * KIB
"""A shorter run costs less to copy than to send from its file."""


class ShardFile:
    """An open shard file whose header is intact, and names the expected stripe and store."""

    def __init__(self, file: File, name: StripeName, store: str | None) -> None:
        self._file = file
        self._chunks_offset = head_size(read_or_empty(file, 0, PREFIX_BYTES))
        self.header = decode_head(read_or_empty(file, 0, self._chunks_offset))
        if (self.header.stripe.name, self.header.stripe.store) != (name, store):
            raise CorruptData(f"The file of shard {name} holds another shard.")
        self._slots = {position: slot for slot, position in enumerate(self.header.positions)}

    def chunks(self, positions: Sequence[int]) -> dict[int, bytes]:
        """Reads those of `positions` that are in the file in full.

        Their checksums are not checked.
        """
        found = {p: self._read_run((p,)) for p in positions if p in self._slots}
        return {position: chunk for position, chunk in found.items() if chunk}

    def runs(self, positions: Sequence[int]) -> Runs:
        """Like `chunks`, but reads chunks that are adjacent in the file as one piece.

        If such a read fails, its chunks are tried one by one.
        """
        wanted, runs = set(positions), Runs()
        for is_wanted, neighbours in groupby(self.header.positions, wanted.__contains__):
            while is_wanted and (run := tuple(islice(neighbours, _MAX_RUN_CHUNKS))):
                if piece := self._load_run(run) or self._read_run(run):
                    runs[run] = piece
                else:
                    runs |= {(position,): chunk for position, chunk in self.chunks(run).items()}
        return runs

    def slice(self, position: int, offset: int, size_bytes: int) -> bytes:
        """Reads part of a chunk, unchecked. Empty if the file does not have all of it."""
        chunk_bytes = self.header.stripe.chunk_bytes
        if position not in self._slots or offset + size_bytes > chunk_bytes:
            return b""
        start = self._chunks_offset + self._slots[position] * chunk_bytes + offset
        piece = read_or_empty(self._file, start, size_bytes)
        return piece if len(piece) == size_bytes else b""

    def intact_chunks(self) -> dict[int, Sequence[Bytes]]:
        stripe = self.header.stripe
        return {
            position: [chunk]
            for position, chunk in self.chunks(self.header.positions).items()
            if chunk_is_intact(stripe.name, stripe.checksums, position, [chunk])
        }

    def _load_run(self, run: tuple[int, ...]) -> FileRange | None:
        """Readies a long run to be sent from the file. None if it is short or cannot be read."""
        size = self.header.stripe.chunk_bytes
        if len(run) * size < _MIN_UNCOPIED_BYTES:
            return None
        return self._file.load(self._chunks_offset + self._slots[run[0]] * size, len(run) * size)

    def _read_run(self, run: tuple[int, ...]) -> bytes:
        """Reads adjacent chunks. Returns empty bytes unless all of them can be read in full."""
        size = self.header.stripe.chunk_bytes
        piece = read_or_empty(
            self._file, self._chunks_offset + self._slots[run[0]] * size, len(run) * size
        )
        return piece if len(piece) == len(run) * size else b""


def read_or_empty(file: File, offset: int, size_bytes: int) -> bytes:
    """Returns empty bytes if the range cannot be read, so that a bad sector loses only
    its chunk.
    """
    try:
        return retrying(lambda: file.read(offset, size_bytes))
    except OSError as error:
        if is_unreadable(error):
            return b""
        raise


def chunks_from_end(file: File, chunk_bytes: int, limit: int) -> Iterator[bytes]:
    """Yields candidate chunks from a file whose header is lost, last first.

    The header's length is unknown, but the last chunk ends where the file does, so the boundaries
    can be counted from there.
    """
    for offset in range(file.size() - chunk_bytes, -1, -chunk_bytes)[:limit]:
        yield read_or_empty(file, offset, chunk_bytes)
