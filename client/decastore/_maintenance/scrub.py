"""Has each node verify its shards, and records corrupt or missing chunks for a repair to find."""

import asyncio
from collections import Counter
from collections.abc import Callable

from decastore._data.stored_stripe import StoredStripe
from decastore._inventory import segment_pages
from decastore._nodes import Suspects
from decastore._rate_limiter import RateLimiter
from decastore._session import Session
from decastore_protocol.api import maintenance as api
from decastore_protocol.api.coordinator import LOCATE, REPORT_DAMAGE, Damage, Location, NodeAddress
from decastore_protocol.api.node import CHECK, CheckShard
from decastore_protocol.api.reports import Finding, Flaw, RepairReport, ScrubReport
from decastore_protocol.errors import DecastoreError, NoAnswer, NotFound
from decastore_protocol.formats.records import SegmentName
from decastore_protocol.limits import GRANT_LIFETIME_S
from decastore_protocol.runtime.tasks import for_each, together

STRIPES_AT_ONCE = 4
MAX_NAMED_FINDINGS = 1000


class Scrub:
    def __init__(
        self,
        session: Session,
        *,
        dry_run: bool,
        rate: int | None,
        progress: Callable[[int, int | None], None] | None = None,
    ) -> None:
        self._session = session
        self._dry_run = dry_run
        self._limiter = RateLimiter(rate)
        self._progress = progress
        self._stripes = self._checked_bytes = 0
        self._counts: Counter[Flaw] = Counter()
        self._findings: list[Finding] = []
        self._failing = Suspects()
        self._unreachable: set[str] = set()
        self.reached: SegmentName | None = None
        """The last segment that has been scrubbed. Set it before `run` to resume after that one."""

    async def run(self) -> None:
        while not await self._while_grants_last():
            pass

    def report(self, repair: RepairReport | None) -> ScrubReport:
        return ScrubReport(
            stripes=self._stripes,
            bytes_checked=self._checked_bytes,
            corrupt=self._counts["corrupt"],
            missing=self._counts["missing"],
            findings=tuple(self._findings),
            unreachable=tuple(sorted(self._unreachable)),
            repair=repair,
        )

    async def _while_grants_last(self) -> bool:
        """Scrubs on from `reached`, and returns True at the end of the store.

        Returns False if a page takes so long that its grants could expire, to have it listed anew.
        """
        clock = asyncio.get_running_loop().time
        async for page in segment_pages(self._session, self.reached):
            stale_at = clock() + GRANT_LIFETIME_S / 4
            for start in range(0, len(page.segments), STRIPES_AT_ONCE):
                batch = page.segments[start : start + STRIPES_AT_ONCE]
                await self._scrub_segments(batch, page)
                self.reached = batch[-1].segment.name
                if clock() > stale_at:
                    return False
        return True

    async def _scrub_segments(
        self, batch: tuple[api.ListedSegment, ...], page: api.SegmentPage
    ) -> None:
        stripes = [
            (
                each,
                StoredStripe(
                    Location(each.segment, page.layouts[each.segment.placement], each.grant), n
                ),
            )
            for each in batch
            for n in range(len(each.segment.stripes))
        ]
        await for_each(stripes, lambda item: self._scrub_stripe(*item), STRIPES_AT_ONCE)
        versions = tuple(
            dict.fromkeys(e.segment.name.version for e in batch if not e.segment.name.index)
        )
        request = api.CheckSeals(versions, mend=not self._dry_run)
        for finding in (await self._session.coordinators.call(api.CHECK_SEALS, request)).findings:
            self._note(finding)

    async def _scrub_stripe(self, listed: api.ListedSegment, stripe: StoredStripe) -> None:
        await self._limiter.admit(stripe.profile.stored_bytes(stripe.data_bytes))
        shares = stripe.layout.placement.shares()
        answers = await together(self._check(n, stripe, shares[n.id]) for n in stripe.layout.nodes)
        findings = [
            Finding(listed.bucket, listed.key, stripe.name.stripe, node.name, kind, positions)
            for node, answer in zip(stripe.layout.nodes, answers, strict=True)
            for kind, positions in answer.items()
            if positions
        ]
        self._stripes += 1
        if self._progress:
            self._progress(self._checked_bytes, None)
        if findings and await self._still_there(stripe):
            for finding in findings:
                self._note(finding)
            if not self._dry_run:
                segment, bad = listed.segment, tuple(p for f in findings for p in f.positions)
                damage = Damage(segment.name, segment.placement, stripe.index, bad)
                await self._session.coordinators.call(REPORT_DAMAGE, damage)

    async def _check(
        self, node: NodeAddress, stripe: StoredStripe, share: tuple[int, ...]
    ) -> dict[Flaw, tuple[int, ...]]:
        nodes, checked = self._session.nodes, None
        if node.up and node.id not in self._failing.current():
            try:
                checked = await nodes.call(
                    node, stripe.location.grant, CHECK, CheckShard(stripe.name)
                )
            except DecastoreError as error:
                if isinstance(error, NoAnswer):  # A refusal may concern this one file only.
                    self._failing.add(node.id)
        if checked is None:
            self._unreachable.add(node.name)
            return {}
        self._checked_bytes += (len(checked.intact) + len(checked.corrupt)) * stripe.chunk_bytes
        bad = [p for p in share if p not in checked.intact_under(stripe.entry.digest)]
        present = set(share) if checked.unreadable else {*checked.intact, *checked.corrupt}
        return {
            "corrupt": tuple(p for p in bad if p in present),
            "missing": tuple(p for p in bad if p not in present),
        }

    async def _still_there(self, stripe: StoredStripe) -> bool:
        """Whether the segment is still where it was listed.

        If not, absent chunks are not damage.
        """
        listed = stripe.location.segment
        try:
            location = await self._session.coordinators.call(LOCATE, listed.name)
        except NotFound:
            return False
        return location.segment.placement == listed.placement

    def _note(self, finding: Finding) -> None:
        self._counts[finding.kind] += len(finding.positions) or 1
        if len(self._findings) < MAX_NAMED_FINDINGS:
            self._findings.append(finding)
