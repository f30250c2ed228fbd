"""The client's methods that inspect, repair and administer the store as a whole."""

import hashlib
from collections.abc import Iterable, Sequence
from typing import get_args

from decastore._maintenance.chores import (
    keep_collecting,
    keep_expiring,
    keep_packing,
    keep_scrubbing,
    report_finished,
)
from decastore._maintenance.drain import drain
from decastore._maintenance.gc import collect_garbage
from decastore._maintenance.packing import Packing
from decastore._maintenance.presence import announcing
from decastore._maintenance.scrub import Scrub
from decastore._maintenance.status import fetch_status
from decastore._repair.run import RepairProgress, repair
from decastore._repair.watch import RepairWatch
from decastore._reshape.run import ReshapeProgress, keep_rewriting, reshape, upgrade
from decastore._reshape.target import Changes
from decastore._results import Progress
from decastore._session import Session
from decastore_coding.codes import ProductCode
from decastore_coding.errors import InvalidCode
from decastore_coding.margins.goals import SURVIVE_CHOICES, Survive
from decastore_protocol.api import buckets as bucket_api
from decastore_protocol.api import coordinator as api
from decastore_protocol.api import maintenance as maintenance_api
from decastore_protocol.api import repair as repair_api
from decastore_protocol.api.packs import FindPackable
from decastore_protocol.api.reports import (
    AccessKeyInfo,
    GcReport,
    Minimize,
    PackReport,
    RepairReport,
    ReshapeReport,
    Role,
    ScrubReport,
    TokenInfo,
)
from decastore_protocol.api.status import Status
from decastore_protocol.errors import InvalidRequest
from decastore_protocol.limits import MAX_CLUSTERS, MAX_PAGE_ITEMS, canonical_name
from decastore_protocol.net.transport import Nothing
from decastore_protocol.runtime import ids
from decastore_protocol.runtime.tasks import together

DEFAULT_REPAIR_GRACE_S = 600.0
DEFAULT_GC_GRACE_S = 3600.0
DEFAULT_GC_EVERY_S = 3600.0
DEFAULT_PACK_EVERY_S = 600.0
DEFAULT_EXPIRE_EVERY_S = 3600.0
DEFAULT_COMPACT_AFTER_S = 86400.0
DEFAULT_SCRUB_EVERY_S = 7 * 86400.0
DEFAULT_SCRUB_RATE = 100_000_000


class Administration:
    """A mixin of Client. Durations are in seconds, and rates in bytes a second."""

    _session: Session

    async def status(self) -> Status:
        """Probes every node, and reports what the store holds and which losses it would survive.

        Figures that a coordinator of the first release does not report are None.
        """
        return await fetch_status(self._session)

    async def dashboard_link(self) -> str:
        """Returns a URL that opens the dashboard for a day, with no right to read or change
        objects.
        """
        ticket = await self._session.coordinators.call(api.GET_TICKET, Nothing())
        return f"{self._session.coordinators.url}/?token={ticket.token}"

    async def repair(
        self,
        *,
        nodes: Iterable[str] = (),
        clusters: Iterable[str] = (),
        dry_run: bool = False,
        rate: int | None = None,
        progress: RepairProgress | None = None,
        minimize: Minimize = "reads",
    ) -> RepairReport:
        """Rebuilds the chunks that are missing or on a dead node, and returns a report.

        `nodes` and `clusters` limit the repair to those named. `rate` caps the bytes read plus
        written each second. What cannot be repaired is listed in the report, and raises no error.

        With `minimize="crossing"` the nodes add chunks up within their clusters and send each other
        only the sums. That reads more from the disks, and sends less between clusters.
        """
        scope = repair_api.Scope(_names(nodes), _names(clusters), dry_run=dry_run)
        rate, minimize = _checked(rate), _known(minimize)
        return await repair(self._session, scope, rate=rate, progress=progress, minimize=minimize)

    async def watch(
        self,
        *,
        nodes: Iterable[str] = (),
        clusters: Iterable[str] = (),
        grace: float = DEFAULT_REPAIR_GRACE_S,
        rate: int | None = None,
        scrub_every: float = DEFAULT_SCRUB_EVERY_S,
        scrub_rate: int | None = DEFAULT_SCRUB_RATE,
        gc_every: float = DEFAULT_GC_EVERY_S,
        gc_grace: float = DEFAULT_GC_GRACE_S,
        pack_every: float = DEFAULT_PACK_EVERY_S,
        compact_after: float = DEFAULT_COMPACT_AFTER_S,
        minimize: Minimize = "reads",
        expire_every: float = DEFAULT_EXPIRE_EVERY_S,
    ) -> None:
        """Runs a repair worker until cancelled, logging to the `decastore` logger.

        The chunks of a node that is down are rebuilt elsewhere only after `grace` seconds. Chunks
        missing from live nodes, and those of a node that was replaced, are rebuilt at once. The
        worker also scrubs every `scrub_every` seconds and collects garbage every `gc_every`
        seconds; 0 turns either off. It takes a share of any reshape, and gives objects that were
        put during an outage the store's shape once the cluster is back.

        Every `pack_every` seconds, unless that is 0, it packs the small objects that are at least
        that old. It also compacts each pack that is sparse, or lost an object `compact_after` ago.
        It applies the buckets' lifecycle rules every `expire_every` seconds, unless that is 0.
        """
        _require_durations(
            grace, scrub_every, gc_every, gc_grace, pack_every, compact_after, expire_every
        )
        scope = repair_api.Scope(_names(nodes), _names(clusters), grace, skip_hopeless=True)
        rate, scrub_rate, minimize = _checked(rate), _checked(scrub_rate), _known(minimize)
        repairs = RepairWatch(self._session, scope, rate, minimize)
        async with announcing(self._session):
            await together(
                [
                    repairs.run(),
                    keep_rewriting(self._session, rate, repairs.settling),
                    keep_scrubbing(self._session, scrub_every, scrub_rate),
                    keep_collecting(self._session, gc_every, gc_grace),
                    keep_packing(self._session, pack_every, compact_after, rate),
                    keep_expiring(self._session, expire_every),
                ]
            )

    async def traffic(self, limit: int = 100) -> Sequence[RepairReport]:
        """Returns the reports of up to `limit` past repairs, the latest first."""
        request = repair_api.ListRepairs(max(1, min(limit, MAX_PAGE_ITEMS)))
        return (await self._session.coordinators.call(repair_api.LIST_REPAIRS, request)).repairs

    async def scrub(
        self, *, dry_run: bool = False, rate: int | None = None, progress: Progress | None = None
    ) -> ScrubReport:
        """Has the nodes verify every chunk, then repairs those that are corrupt or missing.

        The chunks of a node that is down are left where they are. A dry run only reports.
        """
        scrub = Scrub(self._session, dry_run=dry_run, rate=_checked(rate), progress=progress)
        await scrub.run()
        if dry_run:
            return scrub.report(None)
        await report_finished(self._session, "scrub")
        scope = repair_api.Scope(grace_s=repair_api.ENDLESS_GRACE_S)
        return scrub.report(await repair(self._session, scope, rate=rate, progress=None))

    async def pack(self, *, dry_run: bool = False, rate: int | None = None) -> PackReport:
        """Packs all loose small objects, and compacts every pack that has lost an object.

        A later `gc` frees what they leave. `rate` caps the bytes read plus written each second.
        What cannot be packed is listed in the report. Raises Conflict on a store of format 1.
        """
        request = FindPackable(settled_s=0.0, compact_after_s=0.0, dry_run=dry_run)
        return await Packing(self._session, request, _checked(rate)).until_done()

    async def gc(
        self, *, grace: float = DEFAULT_GC_GRACE_S, dry_run: bool = False, audit: bool | None = None
    ) -> GcReport:
        """Frees the space of data that was overwritten, deleted or moved at least `grace` ago.

        An `audit` also lists every file on the nodes. By default one is made when it is due: always
        in a small store, and otherwise weekly, and after chunks have moved. Format 1 needs one.
        """
        _require_durations(grace)
        report = await collect_garbage(self._session, grace, dry_run=dry_run, audit=audit)
        if not dry_run:
            await report_finished(self._session, "gc")
        return report

    async def rebalance(
        self,
        *,
        dry_run: bool = False,
        rate: int | None = None,
        progress: RepairProgress | None = None,
    ) -> RepairReport:
        """Spreads data onto new nodes, and spreads out stripes that are crowded onto too few."""
        scope = repair_api.Scope(grace_s=repair_api.ENDLESS_GRACE_S, dry_run=dry_run, balance=True)
        return await repair(self._session, scope, rate=_checked(rate), progress=progress)

    async def upgrade(self) -> int:
        """Turns format 2 on, and returns the store's format. It moves no data, and can be repeated.

        Servers of the first release cannot run on the store afterwards, and raise Conflict if they
        are running now. Its clients keep working, but cannot read an object once it is packed. On a
        new store, what they have put is packed only after this call.
        """
        return await upgrade(self._session)

    async def reshape(
        self,
        *,
        clusters: Iterable[str] | None = None,
        code: str | None = None,
        survive: Survive | None = None,
        spread: bool | None = None,
        dry_run: bool = False,
        rate: int | None = None,
        progress: ReshapeProgress | None = None,
    ) -> ReshapeReport:
        """Changes the store's shape while it serves, and returns when every object has the new one.

        What is not given stays, except that new `clusters` or a new `survive` get the cheapest code
        that will do. With no change at all, it finishes whatever is left to rewrite. `rate` caps
        the bytes read plus written each second, the workers' included.

        A shape that does not fit the nodes raises Conflict before anything is moved. Objects that
        could not be rewritten are listed in the report, and raise no error.
        """
        names = None if clusters is None else _names(clusters)
        if names is not None and not 2 <= len(set(names)) == len(names) <= MAX_CLUSTERS:
            raise InvalidRequest(f"A store has 2 to {MAX_CLUSTERS} clusters, with different names.")
        if survive not in (None, *SURVIVE_CHOICES):
            raise InvalidRequest(f"A store survives one of: {', '.join(SURVIVE_CHOICES)}.")
        try:
            changes = Changes(
                names, None if code is None else ProductCode.parse(code), survive, spread
            )
        except InvalidCode as error:
            raise InvalidRequest(str(error)) from None
        return await reshape(
            self._session, changes, dry_run=dry_run, rate=_checked(rate), progress=progress
        )

    async def drain(
        self, node: str, *, rate: int | None = None, progress: RepairProgress | None = None
    ) -> RepairReport:
        """Moves all chunks off a node, and marks it as drained.

        Raises Conflict if its cluster has no other node to take them.
        """
        name = canonical_name(node)
        return await drain(self._session, name, rate=_checked(rate), progress=progress)

    async def undrain(self, node: str) -> None:
        """Lets a draining or drained node take data again."""
        request = maintenance_api.SetRole(canonical_name(node), "active")
        await self._session.coordinators.call(maintenance_api.SET_ROLE, request)

    async def create_token(self, name: str, role: Role) -> str:
        """Creates a token and returns it. The store keeps only a hash, so it is shown only once."""
        name = canonical_name(name)
        if role not in get_args(Role) or not name.isascii():
            raise InvalidRequest("Give an ASCII name, and admin, read-write or read-only as role.")
        token = f"{name}.{ids.random_hex(32)}"
        request = maintenance_api.CreateToken(name, role, hashlib.sha256(token.encode()).digest())
        await self._session.coordinators.call(maintenance_api.CREATE_TOKEN, request)
        return token

    async def revoke_token(self, name: str) -> None:
        """Revokes the token with this name. Its grants for nodes expire within ten minutes."""
        request = maintenance_api.TokenName(canonical_name(name))
        await self._session.coordinators.call(maintenance_api.REVOKE_TOKEN, request)

    async def create_access_key(
        self, *, read_only: bool = False, bucket: str | None = None
    ) -> AccessKeyInfo:
        """Creates an access key for S3 clients, and returns it with its secret.

        With `bucket`, the key can use only that bucket.
        """
        request = bucket_api.CreateKey(f"DECA{ids.random_hex(8).upper()}", read_only, bucket)
        return await self._session.coordinators.call(bucket_api.CREATE_KEY, request)

    async def revoke_access_key(self, key_id: str) -> None:
        """Revokes an S3 access key, and with it the URLs that it has presigned."""
        await self._session.coordinators.call(bucket_api.REVOKE_KEY, bucket_api.KeyId(key_id[:128]))

    async def access_keys(self) -> Sequence[AccessKeyInfo]:
        """Lists the S3 access keys that `create_access_key` has made."""
        return (await self._session.coordinators.call(bucket_api.LIST_KEYS, Nothing())).keys

    async def tokens(self) -> Sequence[TokenInfo]:
        """Lists the tokens that `create_token` has made.

        The first admin token is not among them.
        """
        return (
            await self._session.coordinators.call(maintenance_api.LIST_TOKENS, Nothing())
        ).tokens


def _require_durations(*durations_s: float) -> None:
    if not all(duration_s >= 0 for duration_s in durations_s):
        raise InvalidRequest("A duration cannot be negative.")


def _checked(rate: int | None) -> int | None:
    if rate is not None and rate <= 0:
        raise InvalidRequest("A rate must be above zero.")
    return rate


def _known(minimize: Minimize) -> Minimize:
    if minimize not in get_args(Minimize):
        raise InvalidRequest("A repair can minimize reads or crossing.")
    return minimize


def _names(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(map(canonical_name, [names] if isinstance(names, str) else names))
