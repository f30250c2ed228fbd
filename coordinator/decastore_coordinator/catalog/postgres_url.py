"""Reads the setting `postgres`. Needs no driver.

A URL may hold a password, and one that is badly escaped can look like any other part. So no error
here quotes the URL, and one that could be read in two ways is refused.
"""

import re
from dataclasses import dataclass, field
from urllib.parse import unquote

from decastore_protocol.errors import SettingsError

DEFAULT_PORT = 5432
SSL_MODES = ("disable", "allow", "prefer", "require", "verify-ca", "verify-full")
FILE_OPTIONS = ("sslrootcert", "sslcert", "sslkey", "sslcrl")

_FORM = "Write it as postgresql://USER@HOST:PORT/DATABASE"
_URL = re.compile(
    r"(?i:postgres(?:ql)?)://(?:(?P<user>[^:@/?#]*)(?::(?P<password>[^@/?#]*))?@)?"
    r"(?P<hosts>[^@/?#]*)(?:/(?P<database>[^@/?#]*))?(?:\?(?P<options>[^@#]*))?"
)
_HOST = re.compile(
    r"""
    (?: \[ (?P<ipv6> [0-9a-f:.]+ ) \]
      | (?P<name> [\w-]{1,63} (?: \. [\w-]{1,63} )* \.?
                | %2F [\w.%-]* )  # The folder of a Unix socket, escaped.
    )
    (?: : (?P<port> [0-9]{1,5} ) )?
    """,
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)


@dataclass(frozen=True)
class Address:
    host: str
    """A name, an IP address, or the folder of a Unix socket."""
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class PostgresUrl:
    addresses: tuple[Address, ...]
    """The servers that may be the primary."""
    user: str
    database: str
    tls_options: tuple[tuple[str, str], ...] = ()
    password: str | None = field(default=None, repr=False)

    @classmethod
    def parse(cls, text: str) -> "PostgresUrl":
        if not text.lower().startswith(("postgresql://", "postgres://")):
            raise SettingsError(f"This is not a PostgreSQL URL. {_FORM}.")
        parts = _URL.fullmatch(text)
        if not parts or " " in text or not unquote(text).isprintable():
            raise SettingsError(
                f"The URL has a space, or a stray @, /, ? or #. {_FORM}, and put the password in "
                "the file postgres_password_file."
            )
        for part, noun in (("user", "user"), ("hosts", "host"), ("database", "database")):
            if not parts[part]:
                raise SettingsError(f"The URL names no {noun}. {_FORM}.")
        return cls(
            addresses=tuple(_address(host) for host in parts["hosts"].split(",")),
            user=unquote(parts["user"]),
            database=unquote(parts["database"]),
            tls_options=tuple(_option(o) for o in (parts["options"] or "").split("&") if o),
            password=unquote(parts["password"]) if parts["password"] else None,
        )


def _address(text: str) -> Address:
    parts = _HOST.fullmatch(text)
    if not parts or not 0 < (port := int(parts["port"] or DEFAULT_PORT)) < 2**16:
        raise SettingsError(f"The URL has a host or a port that is not valid. {_FORM}.")
    return Address(parts["ipv6"] or unquote(parts["name"]), port)


def _option(text: str) -> tuple[str, str]:
    name, _, value = map(unquote, text.partition("="))
    if name == "sslmode":
        if value not in SSL_MODES:
            raise SettingsError(f"The URL's sslmode must be one of {', '.join(SSL_MODES)}.")
    elif name not in FILE_OPTIONS:
        raise SettingsError(
            f"The URL may have only the options sslmode, {', '.join(FILE_OPTIONS)}. "
            "Remove the others."
        )
    elif not value.startswith("/"):
        raise SettingsError(f"The URL's {name} must be an absolute path.")
    return name, value
