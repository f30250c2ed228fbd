"""Fixtures for tests that run a store in their own event loop."""

import pytest

from tests.support.grid import running_grid


@pytest.fixture
async def grid(tmp_path):
    async with running_grid(tmp_path / "store") as grid:
        yield grid
