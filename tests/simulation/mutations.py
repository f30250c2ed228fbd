"""Safeguards to take out of the product, one at a time, to show that the simulation misses none."""

import inspect
import textwrap
from collections.abc import Callable
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from decastore._data.object_reader import ObjectReader
from decastore._data.stripe_reader import StripeFetch
from decastore._data.stripe_writer import SegmentWriter
from decastore_coordinator.objects import blobs, commit_check, commit_records, copies, uploads
from decastore_coordinator.packs import repacks
from decastore_coordinator.placement import outage
from decastore_coordinator.placement.layouts import Layouts
from decastore_coordinator.recovery import backups, generations, member_entries
from decastore_coordinator.recovery.catalog_registry import CatalogRegistry
from decastore_coordinator.recovery.rebuild import Merge
from decastore_coordinator.shapes import rewrites
from decastore_coordinator.versions import locks
from decastore_coordinator.versions.store_clock import StoreClock
from decastore_node.folder import DataFolder
from decastore_protocol import shape_design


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
    part: str = "episode"
    """The part of a seed that is played."""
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
                edited = scope[function.__name__]
                function.__code__ = getattr(edited, "fget", edited).__code__
            yield


_LOST = "Cannot decode|cannot be decoded|does not survive|lacks chunks|is damaged"
_FORGET_MEMBERS = Edit(member_entries.adopt, "stored and not outranks(entry, stored)", "True")

MUTATIONS = {
    "a file is synced": Mutation(
        (Edit(DataFolder.write, "file.sync()", "pass"),),
        _LOST,
        first_seed=1,
    ),
    "a folder is synced": Mutation(
        (Edit(DataFolder.write, "self.disk.sync_folder(folder)", "pass"),),
        _LOST,
        first_seed=11,
    ),
    "a chunk is checked": Mutation(
        (
            Edit(
                StripeFetch._receive,
                "chunk_is_intact(name, self.checksums, position, [self._chunks[position]])",
                "True",
            ),
        ),
        r" gave \d+ bytes|fails its checksum",
        first_seed=124,
    ),
    "a lease expires": Mutation(
        (Edit(uploads.leased, " or state.clock.expired(", " or False and state.clock.expired("),),
        "committed after its lease",
        first_seed=60,
    ),
    "nothing is discarded while a member is unheard": Mutation(
        (_FORGET_MEMBERS,),
        "have been destroyed",
        part="disaster",
        first_seed=51,
    ),
    "no tombstone is dropped while a member is unheard": Mutation(
        (_FORGET_MEMBERS,),
        r"(?s)gave \d+ bytes \w*, not \{'nothing'\}.*delete.*gc_hours_later",
        part="disaster",
        first_seed=94,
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
        part="disaster",
        first_seed=3,
    ),
    "a put goes around nodes that are down": Mutation(
        (Edit(Layouts._detour, "unfit.intersection(placement.nodes)", "frozenset()"),),
        "The put of .* does not survive",
        first_seed=7,
    ),
    "a commit is judged against the nodes as they are": Mutation(
        (
            Edit(SegmentWriter.finish, "await self._gather(stripes)", "pass"),
            Edit(commit_check._verdict, "node_map.out_of_reach(placement)", "frozenset()"),
        ),
        "was acknowledged and cannot be decoded",
        part="slow-put",
        first_seed=17,
    ),
    "a layout is designed for its margin": Mutation(
        (
            Edit(
                shape_design.design_shape,
                "slots = bytes(layout.margin.slots)",
                "coded, slots = _colored(code, clusters, coded.chunk_bytes), bytes(code.length)",
            ),
        ),
        r"(?s)The put of .* does not survive.*survive='2-clusters'",
        part="outage",
        first_seed=78,
    ),
    "a put reports what it survives": Mutation(
        (Edit(commit_check.Verdict.survives.fget, "weakest(", "'2-clusters' or weakest("),),
        r"reports 2-clusters, but does not survive",
        part="outage",
        first_seed=1,
    ),
    "a put in an outage has a profile of its own": Mutation(
        (Edit(outage.profiles_without, "shape.outage is None or", "True or"),),
        r"(?s)(The put of .* does not survive|write_margin).*outage (long|just) before a put",
        part="outage",
        first_seed=1,
    ),
    "a put that an outage overtakes is recoded": Mutation(
        (Edit(commit_check._verdict, "recode |= dict.fromkeys(parts, better)", "pass"),),
        r"(?s)(The put of .* does not survive|write_margin).*outage in a (slow|short) put",
        part="outage",
        first_seed=14,
    ),
    "a tombstone goes to the clusters that missed the put": Mutation(
        (Edit(commit_records._send_to_every_cluster, ", *without_keeper]", "]"),),
        r"(?s)gave \d+ bytes \w*, not \{'nothing'\}.*rolling outage",
        part="disaster",
        first_seed=1,
    ),
    "a switch keeps the old blob until the new seals are sent": Mutation(
        (
            Edit(
                rewrites.switch, "await commit_records.announce_commits(state, [manifest])", "False"
            ),
        ),
        "newest seal of .* cannot be decoded",
        part="reshape",
        first_seed=2,
    ),
    "a switch loses to a delete or an overwrite": Mutation(
        (
            Edit(
                rewrites.begin,
                "await state.catalog.engine.require_room()",
                "await state.catalog.engine.require_room(); vars(state.layouts)[blob] = manifest",
            ),
            Edit(
                rewrites.switch,
                "old = await transaction.get(schema.MANIFESTS, version)",
                "old = await transaction.get(schema.MANIFESTS, version)"
                " or vars(state.layouts).get(blob)",
            ),
        ),
        "A switch has brought back",
        part="reshape",
        first_seed=25,
    ),
    "a rewrite keeps the version's time": Mutation(
        (Edit(rewrites.switch, "replace(old, ", "replace(old, committed_at=wall_clock.now(), "),),
        "version and time of a put have changed",
        part="reshape",
        first_seed=2,
    ),
    "a get follows a rewrite": Mutation(
        (
            Edit(
                ObjectReader._follow_rewrite,
                "opened.manifest.generation > self._generation",
                "False",
            ),
        ),
        r"(?s)(A get lost|Cannot decode|gave nothing).*paused_get.*switch",
        part="reshape",
        first_seed=29,
    ),
    "a rebuild takes the newest generation": Mutation(
        (Edit(generations.best_generation, "sorted(manifests, reverse=True)", "[min(manifests)]"),),
        rf"(?s)({_LOST}|Too few of its chunks).*switch.*(catalog lost|backup re|old catalog)",
        part="reshape-disaster",
        first_seed=25,
    ),
    "a pack stays while an old seal may name it": Mutation(
        (Edit(blobs.last_release, "await catalog.first_name(SUPERSEDED, ", "False and ("),),
        "newest seal of .* cannot be decoded",
        part="packs-episode",
        first_seed=25,
    ),
    "shared shards are no trace of a deleted version": Mutation(
        (Edit(Merge._is_live_unsealed, "self._serving or not found.has_shards", "True"),),
        r" gave \d+ bytes",
        part="packs-disaster",
        first_seed=2,
    ),
    "a repair sends all the seals of a pack": Mutation(
        (Edit(commit_records.follow_chunks, "for user in users if", "for user in users[:1] if"),),
        "lacks the seal of",
        part="packs-swap",
    ),
    "a repack loses to a delete or an overwrite": Mutation(
        (
            Edit(
                repacks.begin,
                "await state.catalog.engine.require_room()",
                "vars(state.layouts)[request.blob] = manifests",
            ),
            Edit(
                repacks.switch,
                "switcher = ",
                "old = vars(state.layouts).get(pack.blob, old); switcher = ",
            ),
            Edit(
                repacks._Switcher.switch,
                "await transaction.get(schema.MANIFESTS, moved.version)",
                "await transaction.get(schema.MANIFESTS, moved.version)"
                " or next(each for each in self._old if each.version == moved.version)",
            ),
        ),
        "A switch has brought back",
        part="packs-episode",
        first_seed=1,
    ),
    "a move sends its seal before its tombstone": Mutation(
        (
            Edit(
                copies.copy,
                "await publishing.announce(",
                "await copier.deleter.announce([d.moved for d in done]);"
                " await publishing.announce(",
            ),
        ),
        "has a tombstone, and no seal of its copy",
        part="packs-episode",
    ),
    "a rebuild lets only null versions overwrite each other": Mutation(
        (
            Edit(Merge.note_seal, "if manifest.versioned:", "if False:"),
            Edit(Merge._is_overwritten, "not manifest.versioned and ", ""),
        ),
        r"(?s)(is gone|has no seal|cannot be decoded|been destroyed).*catalog lost",
        part="versions-disaster",
    ),
    "a delete checks the lock": Mutation(
        (Edit(locks.require_unlocked, "if reason := ", "if reason := False and "),),
        "The locked version .* (was deleted|is gone)",
        part="versions-episode",
        first_seed=2,
    ),
    "the store's clock does not follow the wall clock": Mutation(
        (Edit(StoreClock.lag_s.fget, "if running else", "if False else"),),
        r"(?s)(has expired early|is gone|was deleted|was cut short).*clock (leaps|forward)",
        part="versions-episode",
        first_seed=4,
    ),
}
