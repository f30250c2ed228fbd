"""The policy of a POST form: what its signer lets a browser upload, and until when."""

import json
from base64 import b64decode
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from decastore_gateway.errors import S3Error

_EXEMPT = {"policy", "file", "signature", "x-amz-signature", "awsaccesskeyid"}
"""Every other field must have a condition, so that nobody can add one to a form."""
_IGNORED_PREFIX = "x-ignore-"


@dataclass(frozen=True)
class SizeLimits:
    least_bytes: int = 0
    most_bytes: int = 2**62


def check_form(fields: Mapping[str, str], now: float) -> SizeLimits:
    """Raises unless the fields, whose names are in lower case, meet the policy among them."""
    try:
        document = json.loads(b64decode(fields["policy"]))
        expiration, conditions = (
            datetime.fromisoformat(document["expiration"]),
            document["conditions"],
        )
        if expiration.tzinfo is None or not isinstance(conditions, list):
            raise ValueError
    except (ValueError, TypeError, KeyError, RecursionError):
        raise _invalid(
            "it must be JSON in base64, with an expiration in UTC and conditions"
        ) from None
    if now > expiration.timestamp():
        raise _denied("it has expired")
    limits, covered = SizeLimits(), set(_EXEMPT)
    for condition in conditions:
        match condition:
            case ["content-length-range", least, most]:
                least_bytes, most_bytes = _size(least), _size(most)
                limits = SizeLimits(
                    max(limits.least_bytes, least_bytes), min(limits.most_bytes, most_bytes)
                )
            case [str(operator), str(name), str(value)] if name.startswith("$"):
                covered.add(_require(fields, operator.lower(), name[1:].lower(), value))
            case dict() if condition and all(isinstance(v, str | int) for v in condition.values()):
                covered |= {_require(fields, "eq", n.lower(), str(v)) for n, v in condition.items()}
            case _:
                raise _invalid(f"{json.dumps(condition)[:200]} is not a condition")
    if extra := [
        name for name in fields if name not in covered and not name.startswith(_IGNORED_PREFIX)
    ]:
        raise _denied(f"it has no condition for the field {extra[0][:80]}")
    return limits


def _require(fields: Mapping[str, str], operator: str, name: str, expected: str) -> str:
    """Checks one condition, and returns the name of its field."""
    if operator not in ("eq", "starts-with"):
        raise _invalid(f"there is no operator {operator[:80]}")
    given = fields.get(name, "")
    # A browser goes by the last of several content types, so each must pass.
    values = [each.strip() for each in given.split(",")] if name == "content-type" else [given]
    if not (given == expected if operator == "eq" else all(v.startswith(expected) for v in values)):
        raise _denied(f"the field {name[:80]} fails the condition {operator} {expected[:200]!r}")
    return name


def _size(value: Any) -> int:
    text = str(value)
    if not (text.isascii() and text.isdigit() and len(text) < 19):
        raise _invalid("content-length-range takes two numbers of bytes")
    return int(text)


def _invalid(why: str) -> S3Error:
    return S3Error("InvalidPolicyDocument", f"The form's policy cannot be used: {why}.")


def _denied(why: str) -> S3Error:
    return S3Error("AccessDenied", f"The form's policy does not allow this upload: {why}.")
