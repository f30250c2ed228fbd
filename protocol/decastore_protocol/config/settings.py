"""Parsers for the values in settings, and the settings that several programs share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from decastore_protocol.config.settings_file import setting
from decastore_protocol.errors import InvalidRequest, SettingsError

_TRUTH = {"true": True, "yes": True, "on": True, "1": True}
_TRUTH |= {"false": False, "no": False, "off": False, "0": False}


def parse_switch(text: str) -> bool:
    if text.lower() not in _TRUTH:
        raise InvalidRequest(f"{text[:80]!r} is neither true nor false.")
    return _TRUTH[text.lower()]


def parse_port(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= 5 and int(text) < 65536):
        raise InvalidRequest(f"{text[:80]!r} is not a port. Give a number from 0 to 65535.")
    return int(text)


def parse_count(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= 6 and int(text)):
        raise InvalidRequest(f"{text[:80]!r} is not a count. Give a whole number from 1.")
    return int(text)


def one_of(choices: Sequence[str]) -> Callable[[str], str]:
    """Returns a parser that accepts these words, in any case."""

    def parse(text: str) -> str:
        if text.lower() not in choices:
            raise InvalidRequest(f"{text[:80]!r} is not one of: {', '.join(choices)}.")
        return text.lower()

    return parse


def parse_url(text: str) -> str:
    """`scheme://host:port`, with no trailing slash. A bare `host:port` means http."""
    try:
        parts = urlsplit(text if "://" in text else f"http://{text}")
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or parts.path.strip("/") or parts.query or any(c in parts.netloc for c in "@ "):
        raise InvalidRequest(
            f"{text[:80]!r} is not the address of a server. Write it like http://127.0.0.1:7400."
        )
    return f"{parts.scheme}://{parts.netloc}"


@dataclass(frozen=True, kw_only=True)
class ServerSettings:
    """Where a decastore server listens, and which certificates it presents and trusts."""

    host: str = setting(str, "The address to listen on.", "127.0.0.1")
    port: int = setting(parse_port, "The port to listen on; 0 takes a free one.", 0)
    tls_cert: Path | None = setting(Path, "A PEM certificate chain, to serve HTTPS.", None)
    tls_key: Path | None = setting(Path, "The PEM private key of that certificate.", None)
    ca_file: Path | None = setting(Path, "PEM certificates to trust in other servers.", None)

    def __post_init__(self) -> None:
        if (self.tls_cert is None) != (self.tls_key is None):
            raise SettingsError("tls_cert and tls_key go together. Set both, or neither.")
