"""What the history of each key may be, given what its writers were told.

Every operation has a *span* of true time, within which it took effect if it did at all. A *fact*,
such as whether a version exists or which tags it has, is a list of such changes. It may have the
value of any change, unless an acknowledged one has come wholly after that. So operations may
overlap freely, and a check holds whichever order the store gave them.

Some changes follow from others, and are worked out when they are needed: a null version is replaced
by a later one, and a pass of the lifecycle rules may remove whatever was due during its span.
"""

import math
from contextlib import contextmanager
from dataclasses import dataclass, field

from decastore_protocol.formats.locks import Retention
from decastore_protocol.formats.records import TAG_PREFIX
from tests.simulation.clock import now
from tests.simulation.model import LATEST_ARRIVAL_S
from tests.simulation.sandbox import EPOCH

DAY_S = 86_400
TAG = f"{TAG_PREFIX}state"
"""The only one that is used. A default retention likewise always lasts one day."""


@dataclass(eq=False)
class Span:
    began_at: float = field(default_factory=now)
    ended_at: float = math.inf
    acknowledged: bool = False

    def precedes(self, other):
        return self.ended_at < other.began_at

    @property
    def latest_date(self):
        """The latest true time of day at which it can have taken effect so far."""
        return EPOCH + min(self.ended_at, now())


@contextmanager
def operation():
    """The block raises unless the operation was acknowledged. It may then still land later."""
    span = Span()
    try:
        yield span
    except BaseException:
        span.ended_at = now() + LATEST_ARRIVAL_S
        raise
    span.ended_at, span.acknowledged = now(), True


def since(began_at):
    return Span(began_at, now(), acknowledged=True)


class Fact:
    def __init__(self, first=lambda: {None}):
        """`first` gives the values that it may have before any change."""
        self._first = first
        self.changes = []

    def change(self, span, value):
        self.changes.append((span, value))

    def possible(self, during, *, without=None):
        return possible(
            [each for each in self.changes if each[0] is not without], during, self._first
        )


def possible(changes, during, first):
    done = [span for span, _ in changes if span.acknowledged and span.precedes(during)]
    horizon = max((span.began_at for span in done), default=-math.inf)
    values = {v for span, v in changes if span.ended_at >= horizon and not during.precedes(span)}
    return values if done else values | first()


class Bucket:
    def __init__(self, name):
        self.name = name
        self.settings = {
            "versioning": Fact(),
            "lock": Fact(lambda: {False}),
            "retention": Fact(),
            "lifecycle": Fact(),
        }
        """`lifecycle` has the id of the bucket's only rule."""


class Version:
    """A version or a marker that some operation has tried to make."""

    def __init__(self, history, made, data, version_id=None, source=None):
        self.history, self.made, self.data, self.id = history, made, data, version_id
        self.number = len(history.versions)
        self.identity = None
        """What may never change of its manifest, as first seen."""
        self.known_null = None
        self.sightings = Fact()
        """Whether it was there, for each read that settles that."""
        self.removals = []
        """The span of each attempt to remove it, and whether that set governance mode aside."""
        self.tag = Fact(lambda: source.tag.possible(made) if source else {None})
        self.hold = Fact(lambda: {False})
        self.retention = Fact(self._default_retentions)

    def __repr__(self):
        kind = "marker" if self.marker else "version"
        return f"{kind} {self.number} of {self.history.name} ({self.id})"

    @property
    def marker(self):
        return self.data is None

    @property
    def metadata(self):
        return {"number": str(self.number)}

    def null(self):
        if self.known_null is not None:
            return {self.known_null}
        null = {each != "enabled" for each in self._setting("versioning")}
        if len(null) == 1 and self.made.ended_at < now():
            [self.known_null] = null
        return null

    def exists(self, during):
        ends = [span for span, bypass in self.removals if not self.locked(span, bypass=bypass)]
        ends += self._replacements()
        if any(span.acknowledged and span.precedes(during) for span in ends):
            return {False}
        changes = [(self.made, True), *((span, False) for span in ends), *self.sightings.changes]
        return possible(changes, during, lambda: {False})

    def locked(self, during, *, bypass=False):
        """Whether it certainly was throughout, by the true time."""
        retentions = self.retention.possible(during)
        return self.hold.possible(during) == {True} or all(
            in_force(each, during, bypass=bypass) for each in retentions
        )

    def default_retention(self, mode):
        """It is owed from the true time of the put, whatever date the store has given that."""
        return Retention(mode, EPOCH + self.made.began_at + DAY_S)

    def is_older(self, days, during):
        return EPOCH + self.made.began_at + days * DAY_S <= during.latest_date

    def _default_retentions(self):
        defaults = {None} if self.marker else self._setting("retention")
        return {each and self.default_retention(each.mode) for each in defaults}

    def _setting(self, name):
        return self.history.bucket.settings[name].possible(self.made)

    def _replacements(self):
        if True not in (null := self.null()):
            return
        for other in self.history.versions:
            if other is not self and not other.made.precedes(self.made) and True in other.null():
                certain = null == other.null() == {True} and self.made.precedes(other.made)
                made = other.made
                yield Span(made.began_at, made.ended_at, certain and made.acknowledged)


def in_force(retention, during, *, bypass):
    if retention is None or (bypass and retention.mode == "governance"):
        return False
    return retention.until > during.latest_date


class History:
    def __init__(self, bucket, key, rules):
        """`rules` has the lifecycle rules that the bucket can be given, by id."""
        self.bucket, self.key, self._rules = bucket, key, rules
        self.name = f"{bucket.name}/{key}"
        self.versions = []
        self.passes = []
        """The span of each pass of the lifecycle rules."""
        self._hiding_passes = set()

    def add(self, made, data, version_id=None, source=None):
        self.versions.append(version := Version(self, made, data, version_id, source))
        return version

    def certain(self):
        """The versions and markers that were acknowledged, and that nothing may have removed."""
        self._allow_for_expiry()
        instant = since(now())
        made = (each for each in self.versions if each.made.acknowledged)
        return [each for each in made if each.exists(instant) == {True}]

    def check_listing(self, manifests, during, *, settles):
        """`manifests` are newest first. Returns the version of each."""
        self._allow_for_expiry()
        listed = [self.check_version(each, during, settles=settles) for each in manifests]
        assert len(set(listed)) == len(listed), f"A listing repeats a version: {listed}"
        for place, newer in enumerate(listed):
            for older in listed[place + 1 :]:
                assert not (newer.made.acknowledged and newer.made.precedes(older.made)), (
                    f"The {newer} is listed as newer than the {older}."
                )
        for version in self.versions:
            if version not in listed:
                self.check_absent(version, during)
                if settles:
                    version.sightings.change(during, False)
        return listed

    def check_absent(self, version, during):
        self._allow_for_expiry()
        state = "locked" if version.locked(during) else "acknowledged"
        assert False in version.exists(during), f"The {state} {version} is gone."

    def check_current(self, manifest, during):
        """`manifest` is what a get has opened, or None. Returns its version."""
        self._allow_for_expiry()
        there = [each for each in self.versions if each.exists(during) == {True}]

        def may_be_newest(version):
            acknowledged = version.made.acknowledged
            return not any(acknowledged and version.made.precedes(each.made) for each in there)

        if manifest:
            version = self.check_version(manifest, during, settles=False)
            assert may_be_newest(version), f"A get gave the {version}, which is not the newest."
            return version
        markers = [each for each in self.versions if each.marker and True in each.exists(during)]
        assert not there or any(map(may_be_newest, markers)), f"A get did not find {there[-1]}."
        return None

    def check_version(self, manifest, during, *, settles):
        version = self._version_of(manifest, during)
        identity = manifest.version, manifest.committed_at, manifest.sequence
        version.id, version.identity = version.id or manifest.version, version.identity or identity
        assert (version.id, version.identity) == (manifest.version, identity), (
            f"The {version} has changed from {version.identity} to {identity}."
        )
        assert True in version.exists(during), f"The removed {version} has returned."
        null = not manifest.versioned
        assert null in version.null(), f"The {version} ignores its bucket's versioning."
        version.known_null = null
        retention = manifest.retention
        if retention and retention.until == manifest.committed_at + DAY_S:
            retention = version.default_retention(retention.mode)
        for name, value in (
            ("tag", manifest.attributes.get(TAG)),
            ("hold", bool(manifest.legal_hold)),
            ("retention", retention),
        ):
            check_fact(
                f"The {name} of the {version}", getattr(version, name), value, during, settles
            )
        if settles:
            version.sightings.change(during, True)
        return version

    def _version_of(self, manifest, during):
        if not manifest.marker:
            return self.versions[int(manifest.metadata["number"])]
        markers = [each for each in self.versions if each.marker]
        named = [each for each in markers if each.id == manifest.version]
        unnamed = [each for each in markers if each.id is None]
        # Nothing says which pass of the rules has added it. The earliest that fits asks the least.
        fitting = [each for each in unnamed if (not manifest.versioned) in each.null()]
        found = named or [each for each in fitting if True in each.exists(during)]
        assert found, f"{self.name} has expired early, or has a marker that nobody added."
        return found[0]

    def _allow_for_expiry(self):
        """Notes what each pass may have done. It is never obliged to do anything."""
        for span in self.passes:
            rules = self.bucket.settings["lifecycle"].possible(span) - {None}
            for rule in sorted(rules):
                self._allow_for_rule(self._rules[rule], span)

    def _allow_for_rule(self, rule, span):
        old = [each for each in self.versions if each.is_older(1, span)]
        old = [each for each in old if True in each.exists(span)]
        for version in old:
            if rule.tags and rule.tags["state"] not in version.tag.possible(span):
                continue
            expired = rule.expire_days and version.is_older(rule.expire_days, span)
            noncurrent = rule.noncurrent_days and any(
                other is not version
                and not (other.made.acknowledged and other.made.precedes(version.made))
                and other.is_older(rule.noncurrent_days, span)
                for other in old
            )
            if (noncurrent or (expired and version.marker)) and (
                span,
                False,
            ) not in version.removals:
                version.removals.append((span, False))
            if expired and not version.marker and span not in self._hiding_passes:
                self._hiding_passes.add(span)
                self.add(span, None)


def check_fact(what, fact, value, during, settles):
    allowed = fact.possible(during)
    assert value in allowed, f"{what} is {value}, and not one of {allowed}."
    if settles:
        fact.change(during, value)
