"""Safeguards to take out of the product, one at a time, to show that the simulation misses none."""

import inspect
import textwrap
from collections.abc import Callable
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from decastore._data.stripe_reader import StripeFetch
from decastore._data.stripe_writer import SegmentWriter
from decastore_coordinator.objects import commit_check, uploads
from decastore_coordinator.placement.layouts import Layouts
from decastore_coordinator.recovery import backups, member_entries
from decastore_coordinator.recovery.catalog_registry import CatalogRegistry
from decastore_node.folder import DataFolder


@dataclass(frozen=True)
class Edit:
    function: Callable
    old: str
    """Text that occurs exactly once in the function's source."""
    new: str


@dataclass(frozen=True)
class Mutation:
    edits: tuple[Edit, ...]
    symptom: str
    """A regular expression for the failure that must be seen, followed by the seed's story."""
    first_seed: int = 0
    """A seed known to fail, where the search begins. A change to the scenario moves it."""

    @contextmanager
    def applied(self):
        """Code is swapped inside each function, so that every reference to it is affected."""
        with ExitStack() as stack:
            for edit in self.edits:
                function, scope = edit.function, {}
                source = textwrap.dedent(inspect.getsource(function))
                if source.count(edit.old) != 1:
                    raise LookupError(f"{function.__qualname__} has changed: {edit.old!r}")
                exec(source.replace(edit.old, edit.new), function.__globals__, scope)
                stack.callback(setattr, function, "__code__", function.__code__)
                function.__code__ = scope[function.__name__].__code__
            yield


_LOST = "Cannot decode|cannot be decoded|does not survive|lacks chunks|is damaged"
_FORGET_MEMBERS = Edit(member_entries.adopt, "stored and not outranks(entry, stored)", "True")

MUTATIONS = {
    "a file is synced": Mutation((Edit(DataFolder.write, "file.sync()", "pass"),), _LOST),
    "a folder is synced": Mutation(
        (Edit(DataFolder.write, "self.disk.sync_folder(folder)", "pass"),), _LOST
    ),
    "a chunk is checked": Mutation(
        (
            Edit(
                StripeFetch._receive,
                " and chunk_is_intact(name, self.checksums, position, [chunk])",
                "",
            ),
        ),
        r" gave \d+ bytes|fails its checksum",
        first_seed=35,
    ),
    "a lease expires": Mutation(
        (Edit(uploads.leased, " or state.clock.expired(", " or False and state.clock.expired("),),
        "committed after its lease",
    ),
    "nothing is discarded while a member is unheard": Mutation(
        (_FORGET_MEMBERS,), "have been destroyed", first_seed=42
    ),
    "no tombstone is dropped while a member is unheard": Mutation(
        (_FORGET_MEMBERS,),
        r"(?s)gave \d+ bytes \w*, not \{'nothing'\}.*delete.*gc_hours_later",
        first_seed=70,
    ),
    "a restored catalog catches up": Mutation(
        (
            Edit(
                backups.end,
                "begin_catching_up(transaction, store.charter, credentials_current=kept)",
                "install(transaction, store.charter, 'serving')",
            ),
            Edit(CatalogRegistry.learn, "theirs.checkpoint > ours.checkpoint", "False"),
        ),
        r"(?s)gave \d+ bytes.*backup (restored|replaces)",
        first_seed=46,
    ),
    "a put goes around nodes that are down": Mutation(
        (Edit(Layouts._detour, "unfit.intersection(placement.nodes)", "frozenset()"),),
        "The put of .* does not survive",
    ),
    "a commit is judged against the nodes as they are": Mutation(
        (
            Edit(SegmentWriter.finish, "await self._gather(stripes)", "pass"),
            Edit(commit_check._verdict, "node_map.out_of_reach(placement)", "frozenset()"),
        ),
        "was acknowledged and cannot be decoded",
        first_seed=30,
    ),
}
