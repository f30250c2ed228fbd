"""Converts between S3's lifecycle configuration and the store's rules. It does no I/O.

An element that is not understood is refused. To skip part of a filter would expire too much.
"""

from collections.abc import Mapping, Sequence
from xml.etree.ElementTree import Element

from msgspec.structs import replace

from decastore_gateway import labels
from decastore_gateway.documents import (
    Field,
    children,
    choice,
    integer,
    malformed,
    parse,
    parse_time,
    refuse,
    timestamp,
)
from decastore_gateway.errors import S3Error
from decastore_protocol.formats.bucket_rules import DAY_S
from decastore_protocol.formats.lifecycle import (
    MAX_KEPT_VERSIONS,
    MAX_RULE_ID_CHARACTERS,
    LifecycleRule,
    check_rules,
)
from decastore_protocol.runtime import ids

ROOT = "LifecycleConfiguration"

_ACTIONS = ("Expiration", "NoncurrentVersionExpiration", "AbortIncompleteMultipartUpload")
_LARGER, _SMALLER = "ObjectSizeGreaterThan", "ObjectSizeLessThan"
_MARKERS = "ExpiredObjectDeleteMarker"
_MAX_DAYS = 2**31 - 1


def parse_rules(body: bytes) -> tuple[LifecycleRule, ...]:
    root = parse(body, ROOT)
    children(root, repeated="Rule")
    if not len(root):
        raise malformed("it needs a Rule. To remove all rules, use DeleteBucketLifecycle")
    check_rules(rules := tuple(map(_parse_rule, root)))
    return rules


def fields_of(rules: Sequence[LifecycleRule]) -> list[Field]:
    return [("Rule", _rule_fields(rule)) for rule in rules]


def _parse_rule(element: Element) -> LifecycleRule:
    refuse(element, "Transition", "NoncurrentVersionTransition")
    found = children(element, "ID", "Status", "Prefix", "Filter", *_ACTIONS)
    if len(name := element.findtext("ID") or ids.random_hex(16)) > MAX_RULE_ID_CHARACTERS:
        raise S3Error(
            "InvalidArgument", f"A rule's ID takes at most {MAX_RULE_ID_CHARACTERS} characters."
        )
    enabled = choice(found, "Status", {"Enabled": True, "Disabled": False})
    if ("Prefix" in found) == ("Filter" in found):
        raise malformed("a Rule has either a Filter or a Prefix. An empty Filter selects all")
    if not found.keys() & _ACTIONS:
        raise S3Error("InvalidRequest", f"A rule needs one of {', '.join(_ACTIONS)}.")
    rule = LifecycleRule(id=name, enabled=enabled)
    if "Filter" in found:
        rule = _with_filter(rule, found["Filter"])
    else:
        rule = replace(rule, prefix=_prefix(found), legacy_prefix=True)
    return _with_actions(rule, found)


def _with_filter(rule: LifecycleRule, element: Element) -> LifecycleRule:
    if len(element) > 1:
        raise malformed("a Filter has one condition. Put several inside an And")
    if (conjunction := element.find("And")) is not None:
        element = conjunction
    found = children(element, "Prefix", _LARGER, _SMALLER, repeated="Tag")
    for tag in (tags := element.findall("Tag")):
        children(tag, "Key", "Value")
    return replace(
        rule,
        prefix=_prefix(found),
        tags=labels.tags_in(tags, labels.MAX_OBJECT_TAGS),
        larger_than=_bounded(found, _LARGER, 0, 2**62),
        smaller_than=_bounded(found, _SMALLER, 1, 2**62),
    )


def _prefix(found: Mapping[str, Element]) -> str:
    if (element := found.get("Prefix")) is None:
        return ""
    if len(element):
        raise malformed("a Prefix takes text, and no elements")
    return element.text or ""


def _with_actions(rule: LifecycleRule, actions: Mapping[str, Element]) -> LifecycleRule:
    current, noncurrent, abort = map(actions.get, _ACTIONS)
    if current is not None:
        found = children(current, "Days", "Date", _MARKERS)
        markers = _MARKERS in found and choice(found, _MARKERS, {"true": True, "false": False})
        if not found or ("Days" in found) + ("Date" in found) + markers > 1:
            raise malformed(f"an Expiration has one of Days, Date and {_MARKERS}")
        rule = replace(
            rule,
            expire_days=_bounded(found, "Days", 1, _MAX_DAYS),
            expire_at=_midnight(found["Date"]) if "Date" in found else None,
            expire_markers=markers,
        )
    if noncurrent is not None:
        found = children(noncurrent, "NoncurrentDays", "NewerNoncurrentVersions")
        kept = _bounded(found, "NewerNoncurrentVersions", 1, MAX_KEPT_VERSIONS)
        rule = replace(rule, noncurrent_days=_days(found, "NoncurrentDays"), keep_noncurrent=kept)
    if abort is not None:
        found = children(abort, "DaysAfterInitiation")
        rule = replace(rule, abort_multipart_days=_days(found, "DaysAfterInitiation"))
    return rule


def _days(found: Mapping[str, Element], name: str) -> int:
    if (days := _bounded(found, name, 1, _MAX_DAYS)) is None:
        raise malformed(f"an action lacks its {name}")
    return days


def _bounded(found: Mapping[str, Element], name: str, least: int, most: int) -> int | None:
    if (value := integer(found, name)) is not None and not least <= value <= most:
        raise S3Error("InvalidArgument", f"{name} must be from {least} to {most}.")
    return value


def _midnight(element: Element) -> float:
    if (time := parse_time(element.text or "")) is None:
        raise malformed("a Date must be in ISO 8601")
    if time < 0 or time % DAY_S:
        raise S3Error("InvalidArgument", "A Date must be a midnight UTC, in 1970 or later.")
    return time


def _rule_fields(rule: LifecycleRule) -> list[Field]:
    current: list[Field] = [
        ("Days", rule.expire_days),
        ("Date", None if rule.expire_at is None else timestamp(rule.expire_at)),
        (_MARKERS, rule.expire_markers or None),
    ]
    noncurrent: list[Field] = [
        ("NoncurrentDays", rule.noncurrent_days),
        ("NewerNoncurrentVersions", rule.keep_noncurrent),
    ]
    abort: list[Field] = [("DaysAfterInitiation", rule.abort_multipart_days)]
    actions = zip(_ACTIONS, (current, noncurrent, abort), strict=True)
    return [
        ("ID", rule.id),
        _filter_field(rule),
        ("Status", "Enabled" if rule.enabled else "Disabled"),
        *((name, _present(fields) or None) for name, fields in actions),
    ]


def _filter_field(rule: LifecycleRule) -> Field:
    others = _present(
        [*labels.tag_fields(rule.tags), (_LARGER, rule.larger_than), (_SMALLER, rule.smaller_than)]
    )
    prefix: Field = ("Prefix", rule.prefix)
    if not others:
        return prefix if rule.legacy_prefix else ("Filter", [prefix])
    conditions = [prefix, *others] if rule.prefix else others
    return ("Filter", [("And", conditions)] if len(conditions) > 1 else conditions)


def _present(fields: list[Field]) -> list[Field]:
    return [field for field in fields if field[1] is not None]
