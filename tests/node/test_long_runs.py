"""Long runs of chunks, which a node sends from their file."""

import errno
import os

import pytest

from decastore_node import shard_file
from decastore_node.disk import Disk
from decastore_node.shard_file import ShardFile
from decastore_protocol.formats.shard import ShardHeader, encode_head
from decastore_protocol.net.file_range import FileRange
from tests.support.shards import CHUNKS, STORE, stripe

STRIPE = stripe()
WHOLE = CHUNKS[0] + CHUNKS[1] + CHUNKS[3]


@pytest.fixture
def runs_of(tmp_path, monkeypatch):
    monkeypatch.setattr(shard_file, "_MIN_UNCOPIED_BYTES", 2 * STRIPE.chunk_bytes)

    def read(stored, positions):
        (tmp_path / "shard").write_bytes(encode_head(ShardHeader(STRIPE, (0, 1, 3))) + stored)
        with Disk(tmp_path).open("shard") as file:
            runs = ShardFile(file, STRIPE.name, STORE).runs(positions)
        (tmp_path / "shard").unlink()
        return runs

    return read


def test_a_long_run_outlives_its_file_and_a_short_one_is_copied(runs_of):
    part = runs_of(WHOLE, [1, 3])[1, 3]
    assert isinstance(part, FileRange)
    assert part.read() == CHUNKS[1] + CHUNKS[3]
    assert runs_of(WHOLE, [3]) == {(3,): CHUNKS[3]}


def test_a_file_that_is_cut_short_gives_its_whole_chunks(runs_of):
    assert runs_of(WHOLE[:-1], [0, 1, 3]) == {(0,): CHUNKS[0], (1,): CHUNKS[1]}


@pytest.mark.parametrize("number", [errno.EIO, errno.EINVAL])
def test_a_run_that_cannot_be_loaded_is_read(runs_of, monkeypatch, number):
    def fail(*arguments):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(os, "sendfile", fail)
    assert runs_of(WHOLE, [0, 1, 3]) == {(0, 1, 3): WHOLE}
