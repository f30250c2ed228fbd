"""What the nodes hold, version by version, in bounded memory."""

from collections.abc import AsyncIterator
from dataclasses import dataclass, field

from decastore_coordinator.catalog.schema import Member
from decastore_coordinator.state import State
from decastore_protocol import node_api
from decastore_protocol.errors import Conflict
from decastore_protocol.grants import ANY_VERSION, Operation
from decastore_protocol.net.transport import A, Call, Q
from decastore_protocol.records import Manifest
from decastore_protocol.tasks import together

PAGE_FILES = 256
LISTING_STALL_S = 15.0

_File = node_api.SealName | node_api.ShardEntry


@dataclass
class Evidence:
    version: str
    seals: list[Member] = field(default_factory=list)
    """The nodes that have a seal or a tombstone."""
    deleted: bool = False
    shards: list[tuple[str, node_api.ShardEntry]] = field(default_factory=list)
    """With the id of the node."""

    async def manifest(self, state: State) -> Manifest | None:
        """None if there is no seal, or each has rotted."""
        for node in self.seals:
            found = await _ask(
                state, node, node_api.READ_SEAL, node_api.SealName(self.version), self.version
            )
            if found.seal:
                return found.seal.manifest
        return None


async def by_version(
    state: State, nodes: list[Member], after: str, *, with_shards: bool
) -> AsyncIterator[Evidence]:
    """Merges the nodes' listings, each of which is in the order of its versions."""
    sources = [(node, _seals(state, node, after)) for node in nodes]
    sources += [(node, _shards(state, node, after)) for node in nodes if with_shards]
    heads = await together(anext(files, None) for _, files in sources)
    while versions := [_version(head) for head in heads if head]:
        evidence = Evidence(min(versions))
        for index, (node, files) in enumerate(sources):
            while (head := heads[index]) and _version(head) == evidence.version:
                if isinstance(head, node_api.ShardEntry):
                    evidence.shards.append((node.id, head))
                else:
                    evidence.seals.append(node)
                    evidence.deleted |= head.deleted
                heads[index] = await anext(files, None)
        yield evidence


def _version(file: _File) -> str:
    return file.name.version if isinstance(file, node_api.ShardEntry) else file.version


async def _seals(state: State, node: Member, version: str) -> AsyncIterator[_File]:
    after: str | None = ""
    while after is not None:
        page = await _ask(
            state, node, node_api.LIST_SEALS, node_api.ListFiles(after, PAGE_FILES, version)
        )
        after = page.next
        for seal in page.seals:
            yield seal


async def _shards(state: State, node: Member, version: str) -> AsyncIterator[_File]:
    after: str | None = ""
    while after is not None:
        page = await _ask(
            state, node, node_api.LIST, node_api.ListFiles(after, PAGE_FILES, version)
        )
        after = page.next
        for shard in page.shards:
            yield shard


async def _ask(
    state: State, node: Member, call: Call[Q, A, Operation], question: Q, version: str = ANY_VERSION
) -> A:
    answer = await state.nodes.attempt(node, call, question, version, LISTING_STALL_S)
    if answer is None:
        raise Conflict(
            f"Node {node.name} stopped answering during the rebuild. "
            "Run it again: decastore catalog rebuild"
        )
    return answer
