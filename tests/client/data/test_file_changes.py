"""Changes to a source file that its times do not show, and writes that are no change."""

import asyncio
import mmap
import tempfile

import pytest

from tests.coordinator.placement.test_detours import DATA
from tests.support.grid import STRIPE_BYTES


async def test_a_file_that_changes_through_a_mapping_is_not_stored_torn(grid, tmp_path):
    size, path = 40 * STRIPE_BYTES, tmp_path / "database"
    path.write_bytes(bytes(size))
    with path.open("r+b") as file, mmap.mmap(file.fileno(), size) as mapped:
        mapped[:] = b"a" * size

        def progress(*_):
            mapped[:] = b"b" * size

        await grid.client.put("k", b"old")
        with pytest.raises(OSError, match="changed"), path.open("rb") as source:
            await grid.client.put("k", source, progress=progress)
    assert await grid.client.get("k") == b"old"


async def test_a_named_temporary_file_with_unflushed_writes_can_be_put(grid, tmp_path):
    with tempfile.NamedTemporaryFile(dir=tmp_path) as file:
        file.write(DATA)
        file.seek(0)
        file.read(4)
        await asyncio.sleep(0.05)
        file.write(b"head")
        file.seek(0)
        await asyncio.sleep(0.05)
        await grid.client.put("k", file)
    assert await grid.client.get("k") == DATA[:4] + b"head" + DATA[8:]
