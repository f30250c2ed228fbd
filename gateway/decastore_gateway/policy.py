"""Bucket policies that let anyone get or list objects. It does no I/O.

That is all that a policy can say here. One that says anything else is refused, with the name of
what is not enforced, since a policy that is stored and ignored would be trusted.
"""

import json
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Any, Literal, get_args

from decastore_gateway.errors import S3Error, unsupported

MAX_POLICY_BYTES = 20 * 1024
CACHED_POLICIES = 256

Action = Literal[
    "s3:GetObject",
    "s3:GetObjectVersion",
    "s3:ListBucket",
    "s3:ListBucketVersions",
    "s3:GetBucketLocation",
]

_ACTIONS = {action.lower(): action for action in get_args(Action)}
_GETS = ("s3:GetObject", "s3:GetObjectVersion")
_LISTINGS = ("s3:ListBucket", "s3:ListBucketVersions")
_VERSIONS = ("2012-10-17", "2008-10-17")


@dataclass(frozen=True)
class Policy:
    grants: tuple[tuple[Action, str], ...] = ()
    """Each has a pattern for fnmatch: of the key for a get, else of a listing's prefix."""

    def allows(self, action: str, subject: str) -> bool:
        return any(
            each == action and fnmatchcase(subject, pattern) for each, pattern in self.grants
        )


@lru_cache(CACHED_POLICIES)
def parse(text: str, bucket: str) -> Policy:
    """Raises MalformedPolicy, or NotImplemented for anything that would not be enforced."""
    if not text:
        return Policy()
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError):
        raise _malformed("it is not valid JSON") from None
    _require_only(document, "Version", "Id", "Statement")
    if document.get("Version", _VERSIONS[0]) not in _VERSIONS:
        raise _malformed(f"its Version must be {_VERSIONS[0]}")
    statements = document.get("Statement")
    statements = [statements] if isinstance(statements, dict) else statements
    if not (statements and isinstance(statements, list)):
        raise _malformed("it needs a Statement")
    return Policy(tuple(grant for each in statements for grant in _grants(each, bucket)))


def _grants(statement: Any, bucket: str) -> list[tuple[Action, str]]:
    _require_only(statement, "Sid", "Effect", "Principal", "Action", "Resource", "Condition")
    if absent := {"Effect", "Principal", "Action", "Resource"} - statement.keys():
        raise _malformed(f"a statement has no {min(absent)}")
    if statement["Effect"] != "Allow":
        raise _unenforced(f"the Effect {statement['Effect']}")
    if statement["Principal"] not in ("*", {"AWS": "*"}, {"AWS": ["*"]}):
        raise _unenforced(f"the Principal {json.dumps(statement['Principal'])}")
    arn, resources = f"arn:aws:s3:::{bucket}", _texts(statement["Resource"], "Resource")
    if others := [each for each in resources if each != arn and not each.startswith(f"{arn}/")]:
        raise _malformed(f"the Resource {others[0][:200]} is not {arn}, or under {arn}/")
    keys = [_pattern(each.removeprefix(f"{arn}/")) for each in resources if each != arn]
    grants: list[tuple[Action, str]] = []
    for name in _texts(statement["Action"], "Action"):
        if (action := _ACTIONS.get(name.lower())) is None:
            raise _unenforced(f"the Action {name}")
        if "Condition" in statement and action not in _LISTINGS:
            raise _unenforced(f"a Condition on {action}")
        if not (keys if action in _GETS else arn in resources):
            raise _malformed(f"the Action {name} applies to no Resource of its statement")
        patterns = keys if action in _GETS else _prefixes(statement.get("Condition"))
        grants += [(action, pattern) for pattern in patterns]
    return grants


def _prefixes(condition: Any) -> list[str]:
    """The patterns of the prefixes that may be listed."""
    if condition is None:
        return ["*"]
    _require_only(condition, "StringLike", "StringEquals")
    if len(condition) != 1:
        raise _unenforced("a Condition that has not exactly one operator")
    [(operator, tests)] = condition.items()
    _require_only(tests, "s3:prefix")
    values = _texts(tests.get("s3:prefix"), "s3:prefix")
    return [_pattern(value, wildcards=operator == "StringLike") for value in values]


def _pattern(text: str, *, wildcards: bool = True) -> str:
    if "${" in text:
        raise _unenforced(f"the variable in {text}")
    literal = "[" if wildcards else "[*?"
    return "".join(f"[{each}]" if each in literal else each for each in text)


def _texts(value: Any, name: str) -> list[str]:
    values = [value] if isinstance(value, str) else value
    if not (values and isinstance(values, list) and all(isinstance(v, str) for v in values)):
        raise _malformed(f"{name} must be a string, or a list of strings")
    return values


def _require_only(element: Any, *names: str) -> None:
    if not isinstance(element, dict):
        raise _malformed(f"an object with {', '.join(names)} was expected")
    if others := element.keys() - set(names):
        raise _unenforced(min(others))


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise _malformed("an element appears twice")
    return found


def _malformed(why: str) -> S3Error:
    return S3Error("MalformedPolicy", f"The policy cannot be used: {why}.")


def _unenforced(what: str) -> S3Error:
    return unsupported(
        f"{what[:200]} in a policy, so the policy was not stored. One can only allow anyone "
        f"{', '.join(get_args(Action))}. To limit a client, use: decastore key create"
    )
