"""The caller's own files: ones that change during a put, and ones that a get replaces."""

import gzip
import os
import stat

import pytest

from decastore._data.files import replacing
from decastore._data.sources import Source
from decastore_protocol.limits import PACK_BELOW_BYTES
from tests.support.grid import STRIPE_BYTES, payload

DATA = payload(8 * STRIPE_BYTES)


def rewrite(path):
    with path.open("r+b") as file:
        file.write(b"other bytes")


def rewrite_and_restore_the_time(path):
    before = path.stat()
    while path.stat().st_ctime_ns == before.st_ctime_ns:  # The kernel's clock is coarse.
        rewrite(path)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def replace(path):
    path.with_name("new").write_bytes(b"new")
    path.with_name("new").replace(path)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "file").write_bytes(DATA)
    os.utime(tmp_path / "file", (0, 0))
    return tmp_path / "file"


async def read_all(file, midway=lambda: None):
    source, buffer = Source(file), memoryview(bytearray(2 * len(DATA)))
    size_bytes = await source.fill(buffer[:100])
    midway()
    size_bytes += await source.fill(buffer[size_bytes:])
    return bytes(buffer[:size_bytes])


async def test_a_file_that_is_truncated_during_its_put_leaves_the_old_version(grid, path):
    await grid.client.put("k", b"old")
    os.truncate(path, 2 * PACK_BELOW_BYTES)  # A smaller file is read whole before any is stored.
    with pytest.raises(OSError, match="file changed while it was read"):
        await grid.client.put_file("k", path, progress=lambda *_: os.truncate(path, 10))
    assert await grid.client.get("k") == b"old"


@pytest.mark.parametrize(
    "change", [lambda path: os.truncate(path, len(DATA) + 1), rewrite, rewrite_and_restore_the_time]
)
async def test_every_change_of_content_is_noticed(path, change):
    with path.open("rb") as file, pytest.raises(OSError, match="changed"):
        await read_all(file, lambda: change(path))


@pytest.mark.parametrize(
    "change", [lambda path: path.chmod(0o400), lambda p: p.rename(p.with_name("moved")), replace]
)
async def test_a_change_of_name_or_mode_is_harmless(path, change):
    with path.open("rb") as file:
        file.read(7)
        assert await read_all(file, lambda: change(path)) == DATA[7:]


async def test_files_whose_size_is_not_that_of_their_content_are_read_whole(path):
    path.write_bytes(gzip.compress(DATA))
    with gzip.open(path) as file:
        assert await read_all(file, lambda: path.chmod(0o400)) == DATA
    with open("/proc/self/status", "rb") as file:
        assert (await read_all(file)).startswith(b"Name:")


def test_a_replaced_file_has_its_owner_and_mode_from_the_first_byte(path):
    owner = (1234, 5678) if os.geteuid() == 0 else (os.geteuid(), os.getegid())
    os.chown(path, *owner)
    path.chmod(0o640)
    with replacing(path) as draft:
        at_first = os.fstat(draft.fileno())
        draft.write(b"new")
    for status in (at_first, path.stat()):
        assert (status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode)) == (*owner, 0o640)
    assert path.read_bytes() == b"new"
