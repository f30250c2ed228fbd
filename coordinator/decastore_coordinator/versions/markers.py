"""Makes delete markers.

A marker must outlive the catalog as any version does, and a version's seals are kept by the nodes
that hold its first stripe. So a marker is an empty object in a pack, and repair, gc, packing and a
rebuild treat it as they treat any other.

The coordinator writes that pack itself, because a client of the first release knows nothing of
markers. It is the one zero byte that stands for an empty blob, in a copy for each cluster, and all
the markers of one request share it.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.encryption import hidden_seals, policy
from decastore_coordinator.objects import publishing, uploads
from decastore_coordinator.objects.committed import tidy_after
from decastore_coordinator.objects.publishing import Published
from decastore_coordinator.packs import queues
from decastore_coordinator.packs import uploads as pack_uploads
from decastore_coordinator.packs.admission import Admission
from decastore_coordinator.state import State
from decastore_coordinator.versions import history
from decastore_protocol.api.coordinator import FindDetour, Layout, NodeAddress
from decastore_protocol.api.packs import PACKS_BUCKET, Slot, WrittenPack
from decastore_protocol.errors import DecastoreError, NoSpace, Unreachable, WriteRefused
from decastore_protocol.formats.records import (
    Manifest,
    Part,
    Segment,
    StripeEntry,
    extent_checksum,
)
from decastore_protocol.formats.shard import (
    ShardHeader,
    StripeHeader,
    StripeName,
    chunk_checksum,
    encode_head,
    table_digest,
)
from decastore_protocol.phrases import quoted
from decastore_protocol.runtime.tasks import together

_ZERO = b"\0"
_EMPTY_SLOT = Slot(0, 0, extent_checksum(b""))


def marker_id(request: str) -> str:
    """The id of the marker that a delete adds. A retry of the delete arrives at the same."""
    return publishing.version_in_batch(f"marker/{request}", 0)


class Markers:
    """The markers of one request. Their pack is written when the first is needed."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._written: Admission | DecastoreError | None = None
        self._blob = ""

    async def add(self, transaction: Transaction, bucket: str, key: str, version: str) -> Published:
        try:
            admission = await self._pack()
            await admission.admit(key, transaction)
        except WriteRefused as error:
            raise WriteRefused(
                f"{quoted(key)} was not deleted, since too few nodes can take its delete marker. "
                f"A delete by version needs no room. {error}"
            ) from None
        extent = pack_uploads.extent_of(admission.pack, _EMPTY_SLOT)
        draft = Manifest(
            bucket, key, version, (extent.part,), 0.0, 0, extents=(extent,), marker=True
        )
        if newest := await history.newest_version(transaction, f"{bucket}/{key}"):
            secret_name = newest.encryption is not None or newest.secret_name
        else:
            secret_name = await policy.is_required(self._state, transaction, bucket)
        draft = replace(draft, secret_name=secret_name)
        await hidden_seals.require_key_for(self._state, draft)
        published = await publishing.publish_new(self._state, transaction, draft, self._blob)
        queues.enqueue(transaction, published.manifest)
        return published

    async def announce(self, published: Sequence[Published]) -> None:
        """Ends the pack's upload, and sends the seals of these markers."""
        state = self._state
        if isinstance(self._written, Admission):
            with suppress(Unreachable, NoSpace):  # gc then gives it up, and the markers keep it.
                await state.catalog.transact(partial(pack_uploads.close_pack, self._written.pack))
            await tidy_after(state, [] if published else [self._blob])
        await publishing.announce(state, published, self._blob)

    async def _pack(self) -> Admission:
        if self._written is None:
            try:
                self._written = Admission(self._state, await self._write(), require_full=False)
            except DecastoreError as error:
                self._written = error
        if isinstance(self._written, DecastoreError):
            raise self._written
        return self._written

    async def _write(self) -> WrittenPack:
        state, upload = self._state, await pack_uploads.open_pack(self._state)
        self._blob, layout = upload.version, upload.small
        name, positions = StripeName(self._blob, 0, 0), range(layout.profile.length)
        table = b"".join(chunk_checksum(name, position, [_ZERO]) for position in positions)
        stripe = StripeHeader(
            state.store_id, PACKS_BUCKET, "delete markers", name, layout.profile, 1, table
        )
        avoided: tuple[str, ...] = ()
        # A substitute may fail too. Each round avoids at least one more node, so this ends.
        while set(failed := await self._store(stripe, layout, avoided)).difference(avoided):
            avoided = tuple(dict.fromkeys((*avoided, *failed)))
            detour = FindDetour(self._blob, layout.placement.id, avoided)
            layout = (await uploads.find_detour(state, detour)).layout
        missing = tuple(p for p, node in enumerate(layout.placement.nodes) if node in failed)
        stripes = (StripeEntry(table_digest(table), missing),)
        segment = Segment(name.segment, 1, layout.placement.id, stripes)
        pack = WrittenPack(self._blob, Part(0, 0, layout.profile.id), segment)
        await state.catalog.transact(partial(pack_uploads.record_pack, state, pack))
        return pack

    async def _store(
        self, stripe: StripeHeader, layout: Layout, avoid: Sequence[str]
    ) -> tuple[str, ...]:
        """Returns the ids of the layout's nodes that have not taken their copy."""
        shares, addresses = layout.placement.shares(), {node.id: node for node in layout.nodes}

        async def took(node: NodeAddress | None) -> bool:
            if node is None or not node.up or node.id in avoid:
                return False
            header = ShardHeader(stripe, shares[node.id])
            shard = [encode_head(header), _ZERO * len(header.positions)]
            return await self._state.nodes.write(node, self._blob, shard)

        taken = await together(took(addresses.get(node)) for node in shares)
        return tuple(node for node, has in zip(shares, taken, strict=True) if not has)
