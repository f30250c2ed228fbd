"""Judges a new pack once for all the objects that are committed into it."""

from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.objects import commit_check
from decastore_coordinator.packs.uploads import require_recorded
from decastore_coordinator.state import State
from decastore_protocol.api.packs import WrittenPack
from decastore_protocol.errors import InvalidRequest
from decastore_protocol.formats.descriptor import Shape


class Admission:
    def __init__(self, state: State, pack: WrittenPack, *, require_full: bool) -> None:
        self._state = state
        self.pack = pack
        self._require_full = require_full
        self._admitted: Transaction | None = None
        self.judged: tuple[Shape, commit_check.Verdict] | None = None

    async def verdict(self, shape: Shape) -> commit_check.Verdict:
        """The pack is judged once, and again if the store's shape has changed since."""
        if self.judged is None or self.judged[0] != shape:
            state, pack = self._state, self.pack
            fresh = pack.blob in state.fresh_uploads
            judging = commit_check.judge(
                state, pack.blob, [pack.part], pack.last_segment, fresh=fresh
            )
            self.judged = shape, await judging
        return self.judged[1]

    async def admit(self, key: str, transaction: Transaction) -> None:
        """Makes the transaction depend on the lease and on the shape that the pack was judged for.

        Otherwise a commit could slip past the end of a reshape, onto clusters that have left.
        """
        if transaction is not self._admitted:
            state = self._state
            if (await require_recorded(state, self.pack, transaction)).rewrites:
                raise InvalidRequest("The pack is for objects that are stored already.")
            verdict = await self.verdict((await state.descriptors.refresh(transaction)).shape)
            verdict.require_safe(key, state.write_margin, require_full=self._require_full)
            self._admitted = transaction
