"""Reads what the nodes hold, version by version, from all of them at once and in bounded memory.

Each node lists its seals and its shards in the order of their versions. The listings are merged as
sorted files are, so that all the evidence about one version comes together. Each listing fetches
its next page in the background, so a pass takes as long as the slowest node and not as the sum of
all.
"""

import asyncio
import logging
from collections import deque
from collections.abc import AsyncGenerator, Iterable
from dataclasses import dataclass, field
from itertools import chain

from decastore_coordinator.catalog.schema import MANIFESTS, Member
from decastore_coordinator.encryption.hidden_seals import reveal
from decastore_coordinator.state import State
from decastore_protocol.api import node as node_api
from decastore_protocol.errors import DecastoreError, UnknownRoute, WrongKey
from decastore_protocol.formats.records import Seal
from decastore_protocol.grants import ANY_VERSION, Operation
from decastore_protocol.net.transport import A, Call, Q
from decastore_protocol.runtime.tasks import cancel_all, together

log = logging.getLogger(__name__)

PAGE_FILES = 256
STALL_S = 30.0
ATTEMPTS = 2
REMEMBERED_PACKS = 4096

_File = node_api.SealName | node_api.ShardEntry
_Page = tuple[tuple[_File, ...], str | None]
"""Files, and where the next page begins unless this is the last."""


@dataclass
class Evidence:
    """All that the witnesses have of one version. It is empty for one that only the catalog has."""

    version: str
    seals: list[Member] = field(default_factory=list)
    """The nodes that have a seal or a tombstone."""
    deleted: bool = False
    """Some node has a tombstone."""
    shards: list[tuple[str, node_api.ShardEntry]] = field(default_factory=list)
    """Each with the id of its node."""


class Witnesses:
    """The nodes that a scan reads. One that stops answering is left out from then on."""

    def __init__(self, state: State, members: Iterable[Member]) -> None:
        self._state = state
        self._answering = {member.id: member for member in members}
        self._first_release: set[str] = set()
        self._packs: dict[str, list[tuple[str, node_api.ShardEntry]]] = {}
        self.whole = set(self._answering)
        """The ids of those that have listed all that they hold so far."""
        self.files_read = 0

    async def by_version(self, after: str, *, everything: bool) -> AsyncGenerator[Evidence, None]:
        """The versions after `after` that have a seal. Close it after use.

        With `everything`, also those that have only shards, or only a manifest in the catalog.
        """
        kinds = (False, True) if everything else (False,)
        listings = [
            _Listing(self, node, after, shards=shards)
            for node in self._answering.values()
            for shards in kinds
        ]
        known = self._in_catalog(after if everything else None)
        try:
            await together(listing.refill() for listing in listings)
            next_known = await anext(known, None)
            while versions := [v for v in (next_known, *(each.head for each in listings)) if v]:
                evidence = Evidence(min(versions))
                if unfinished := [each for each in listings if not each.take_into(evidence)]:
                    await together(each.take_all_into(evidence) for each in unfinished)
                if next_known == evidence.version:
                    next_known = await anext(known, None)
                yield evidence
        finally:
            await known.aclose()
            await cancel_all([listing.next_page for listing in listings if listing.next_page])

    async def seals(self, evidence: Evidence, *, every: bool) -> dict[str, Seal]:
        """The version's intact seals, by node id: `every` one of them, or only the first."""
        name, found = node_api.SealName(evidence.version), dict[str, Seal]()

        async def read(node: Member) -> None:
            answer = await self._ask(node, node_api.READ_SEAL, name, evidence.version)
            try:
                if answer and answer.seal and (seal := await reveal(self._state, answer.seal)):
                    found[node.id] = seal
            except WrongKey as error:  # Its wrapping key may be on a node that is yet to return.
                self._distrust(node, str(error))

        if every:
            await together(map(read, evidence.seals))
        else:
            for node in evidence.seals:
                if not found:
                    await read(node)
        return dict(sorted(found.items()))

    async def shards_of(self, blob: str, expected: int) -> list[tuple[str, node_api.ShardEntry]]:
        """The shards of one blob, out of turn. Each node is `expected` to have about so many."""
        just_before = f"{int(blob, 16) - 1:032x}" if int(blob, 16) else ""

        async def on(node: Member) -> list[tuple[str, node_api.ShardEntry]]:
            found, after = [], ""
            while True:
                question = node_api.ListFiles(after, min(expected + 1, PAGE_FILES), just_before)
                files, following = await self.page(node, question, shards=True)
                shards = [file for file in files if isinstance(file, node_api.ShardEntry)]
                found += [(node.id, each) for each in shards if each.name.version == blob]
                if following is None or any(each.name.version != blob for each in shards):
                    return found
                after = following

        return list(chain.from_iterable(await together(map(on, list(self._answering.values())))))

    async def shards_of_pack(
        self, pack: str, expected: int
    ) -> list[tuple[str, node_api.ShardEntry]]:
        """Like `shards_of`, but remembers the answer, which each of the pack's objects needs."""
        if pack not in self._packs:
            shards = await self.shards_of(pack, expected)
            if len(self._packs) >= REMEMBERED_PACKS:
                del self._packs[next(iter(self._packs))]
            self._packs[pack] = shards
        return self._packs[pack]

    async def page(self, node: Member, question: node_api.ListFiles, *, shards: bool) -> _Page:
        """A page of the node's shards or seals. It is empty if the node does not answer."""
        page: node_api.ShardPage | node_api.SealPage | None = None
        if node.id not in self._first_release:
            scan: node_api.ShardScan | node_api.SealScan | None
            if shards:
                scan = await self._ask(node, node_api.SCAN, question)
            else:
                scan = await self._ask(node, node_api.SCAN_SEALS, question)
            if scan and scan.unreadable:
                self._distrust(node, f"It cannot read its folder {scan.unreadable[0]}.")
            page = scan.page if scan else None
        if node.id in self._first_release and shards:
            page = await self._ask(node, node_api.LIST, question)
        elif node.id in self._first_release:
            page = await self._ask(node, node_api.LIST_SEALS, question)
        if page is None:
            return (), None
        return page.shards if isinstance(page, node_api.ShardPage) else page.seals, page.next

    async def _ask(
        self, node: Member, call: Call[Q, A, Operation], question: Q, version: str = ANY_VERSION
    ) -> A | None:
        """None if the node lacks the route, or does not answer and is asked nothing more."""
        for attempts_left in reversed(range(ATTEMPTS)):
            try:
                if node.id in self._answering:
                    return await self._state.nodes.call(node, call, question, version, STALL_S)
            except DecastoreError as error:
                if isinstance(error, UnknownRoute) and call in (node_api.SCAN, node_api.SCAN_SEALS):
                    self._first_release.add(node.id)
                    break
                if not attempts_left:
                    self._answering.pop(node.id, None)
                    self._distrust(node, str(error))
        return None

    def _distrust(self, node: Member, reason: str) -> None:
        if node.id in self.whole:
            self.whole.remove(node.id)
            log.warning("Node %s cannot be read in full, and stays awaited. %s", node.name, reason)

    async def _in_catalog(self, after: str | None) -> AsyncGenerator[str, None]:
        if after is not None:
            async for version, _ in self._state.catalog.walk(MANIFESTS, after=after):
                yield version


class _Listing:
    """The seals, or the shards, of one node."""

    def __init__(self, witnesses: Witnesses, node: Member, version: str, *, shards: bool) -> None:
        self._witnesses = witnesses
        self._node = node
        self._after_version = version
        self._shards = shards
        self._files: deque[_File] = deque()
        self.next_page: asyncio.Future[_Page] | None = asyncio.ensure_future(self._fetch(""))

    @property
    def head(self) -> str | None:
        """The version of the next file. None at the end, provided that it has been refilled."""
        if not self._files:
            return None
        file = self._files[0]
        return file.name.version if isinstance(file, node_api.ShardEntry) else file.version

    def take_into(self, evidence: Evidence) -> bool:
        """Move over the files of that version. False if the next page may have more of them."""
        while self.head == evidence.version:
            if isinstance(file := self._files.popleft(), node_api.ShardEntry):
                evidence.shards.append((self._node.id, file))
            else:
                evidence.seals.append(self._node)
                evidence.deleted |= file.deleted
        return bool(self._files) or self.next_page is None

    async def take_all_into(self, evidence: Evidence) -> None:
        while not self.take_into(evidence):
            await self.refill()

    async def refill(self) -> None:
        while not self._files and self.next_page:
            files, after = await self.next_page
            self._files.extend(files)
            self._witnesses.files_read += len(files)
            self.next_page = None if after is None else asyncio.ensure_future(self._fetch(after))

    async def _fetch(self, after: str) -> _Page:
        question = node_api.ListFiles(after, PAGE_FILES, self._after_version)
        return await self._witnesses.page(self._node, question, shards=self._shards)
