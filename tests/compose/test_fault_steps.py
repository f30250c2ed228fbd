"""The drill's judgement of the repairs that follow the replacement of a cluster."""

import pytest
from msgspec.structs import replace

from decastore import DecastoreError
from decastore_deploy.compose.fault_steps import MAX_READS_PER_CHUNK, require_few_reads
from tests.support.grid import STRIPE_BYTES, payload


async def test_a_copied_chunk_is_allowed_one_read_and_a_rebuilt_one_no_more_for_it(grid):
    async with grid.without("green-1"):
        await grid.client.put("detoured", payload(STRIPE_BYTES))
    copying = await grid.client.repair()
    await grid.wipe("red")
    cluster = await grid.client.repair()
    await grid.wipe("red-1")
    node = await grid.client.repair()
    require_few_reads([cluster, copying], MAX_READS_PER_CHUNK)
    with pytest.raises(DecastoreError, match="12 to copy 11"):
        require_few_reads([cluster, replace(copying, chunks_copied=11)], MAX_READS_PER_CHUNK)
    with pytest.raises(DecastoreError, match=f"Repair {node.id}: 1 stripes, 52 read, 12 rebuilt"):
        require_few_reads([cluster, node, *[copying] * 10], MAX_READS_PER_CHUNK)
    with pytest.raises(DecastoreError, match="to rebuild 0"):
        require_few_reads([], None)
