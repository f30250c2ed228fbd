"""The coordinator stores a delete marker itself, and must go around failing nodes as a put does."""

from collections import defaultdict
from functools import partial

from decastore_protocol.api.node import WRITE_PATH
from decastore_protocol.errors import NoSpace
from tests.support.versions import history


async def test_a_marker_goes_to_a_third_node_if_the_substitute_is_full_too(grid):
    await grid.client.configure_bucket("default", versioning="enabled")
    await grid.client.put("a", b"kept")
    full = defaultdict(set)

    async def first_two_are_full(node, request, real):
        if len(full[node.cluster]) < 2:
            full[node.cluster].add(node.name)
        if node.name in full[node.cluster]:
            raise NoSpace("The disk is full.")
        return await real(request)

    for node in grid.nodes.values():
        node.intercept(WRITE_PATH, partial(first_two_are_full, node))
    await grid.client.delete("a")
    assert await history(grid.client) == [("a", None), ("a", b"kept")]
