"""The patterns of `exclude`, which are matched against names relative to a folder or a prefix."""

import re
from collections.abc import Iterable

from decastore_protocol.errors import InvalidRequest

_TOKEN = re.compile(
    r"\\."  # An escaped character.
    r"|(?<![^/])\*\*/"  # Any number of folders, or none.
    r"|\*+"
    r"|\[[!^]?+\]?+[^\]]*\]"  # A set, in which a leading ] is a member.
    r"|\{[^{}]*,[^{}]*\}"  # Alternatives.
    r"|.",
    re.DOTALL,
)
_WILDCARDS = {"**/": "(?:.*/)?", "*": "[^/]*", "?": "[^/]"}


class Exclusions:
    def __init__(self, patterns: str | Iterable[str]) -> None:
        listed = [patterns] if isinstance(patterns, str) else patterns
        self._expressions = [_compile(pattern) for pattern in listed]

    def match(self, name: str) -> bool:
        """Whether `name` or a folder above it is excluded. A folder's name ends with a slash."""
        return any(expression.search(name) for expression in self._expressions)


def _compile(pattern: str) -> re.Pattern[str]:
    anchored = pattern.startswith(("/", "./"))
    body = pattern.removeprefix("./").strip("/")
    if not body:
        raise InvalidRequest(
            f"The pattern {pattern!r} names nothing. Write it like *.tmp or /tmp/."
        )
    start = r"\A" if anchored else r"(?:\A|/)"
    # An empty alternative must not match at the end of `docs/`, and so exclude only the folder.
    end = "/" if pattern.endswith("/") else r"(?:/|(?<!/)\Z)"
    try:
        return re.compile(start + _translate(body) + end, re.DOTALL)
    except re.error:
        raise InvalidRequest(
            f"The pattern {pattern!r} has a bad range in [ ]. Write it like [a-z], or \\[ for a "
            "plain bracket."
        ) from None


def _translate(glob: str) -> str:
    return "".join(map(_translate_token, _TOKEN.findall(glob)))


def _translate_token(token: str) -> str:
    if token in _WILDCARDS:
        return _WILDCARDS[token]
    if len(token) == 1 or token[0] == "\\":
        return re.escape(token[-1])
    if token[0] == "*":
        return ".*"
    inside = token[1:-1]
    if token[0] == "{":
        return f"(?:{'|'.join(map(_translate, inside.split(',')))})"
    negated = inside[0] in "!^"
    members = "-".join(map(re.escape, (inside[1:] if negated else inside).split("-")))
    return f"(?!/)[{'^' if negated else ''}{members}]"
