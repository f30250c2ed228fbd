"""Turns what PostgreSQL or its driver raises into an error with a cause and a next step."""

import os
import ssl

import asyncpg

from decastore_coordinator.catalog.postgres_url import Address
from decastore_protocol.errors import DecastoreError, NoAnswer, NoSpace, Unreachable

DRIVER_ERRORS = (
    OSError,
    asyncpg.PostgresError,
    asyncpg.InterfaceError,
    asyncpg.InternalClientError,
)

DISK_FULL = "PostgreSQL's disk is full. Free some space on it."
USE_THE_PRIMARY = "Name the primary in the setting postgres, or promote this server."

_DISK_FULL_STATE = "53100"
_MISTAKES = {
    "28P01": "Check the user in the setting postgres, and the file postgres_password_file.",
    "28000": "Check that the user exists, and that pg_hba.conf admits it from this machine.",
    "3D000": "Create it, with: createdb --owner USER DATABASE",
    "42501": "Make the user the owner of the database, and of the schema decastore if it exists.",
    "25006": USE_THE_PRIMARY,
}
"""The remedy for each SQLSTATE that waiting does not cure."""
_DELAYS = {
    "53300": "Raise max_connections, or close other sessions.",
    "55P03": "If a commit is waiting for a synchronous standby, start that standby.",
}


class Misconfigured(Unreachable):
    """An operator must act. It stops a coordinator that is starting; a running one keeps trying."""


class Disconnected(NoAnswer):
    """The connection broke, so a new one may work at once."""


def silence(address: Address, waited_s: float) -> NoAnswer:
    return NoAnswer(
        f"PostgreSQL at {address} did not answer in {waited_s:g} s. Check the server, the "
        "network, and its synchronous standby if it has one."
    )


def translated(error: Exception, address: Address) -> DecastoreError:
    """NoSpace means that nothing was changed. After any other error that is not known."""
    server = f"PostgreSQL at {address}"
    if isinstance(error, asyncpg.PostgresError):
        return _refusal(error, server)
    if isinstance(error, ssl.SSLCertVerificationError):
        return Misconfigured(
            f"The certificate of {server} is not trusted: {error.verify_message.rstrip('.')}. "
            "Check the host and sslrootcert in the setting postgres."
        )
    if isinstance(error, ssl.SSLError) and not isinstance(error, ssl.SSLEOFError):
        return Misconfigured(
            f"TLS with {server} failed: {error.reason or error}. Check sslrootcert, sslcert and "
            "sslkey in the setting postgres."
        )
    if isinstance(error, asyncpg.ClientConfigurationError):
        return Misconfigured(
            f"Cannot connect to {server}: {error.args[0]}. Check sslmode and sslrootcert in the "
            "setting postgres, and any environment variables that begin with PG."
        )
    if "rejected SSL upgrade" in str(error):
        return Misconfigured(
            f"The server at {address} does not offer TLS, or is not PostgreSQL. Check the port and "
            "sslmode in the setting postgres, and that the server has ssl = on."
        )
    reason = str(error)
    if isinstance(error, ConnectionError | FileNotFoundError) and error.errno:
        reason = os.strerror(error.errno)
    return Disconnected(
        f"Cannot reach {server}: {reason}. Start it, or correct the setting postgres."
    )


def _refusal(error: asyncpg.PostgresError, server: str) -> DecastoreError:
    # The message alone, since the detail can quote a row.
    state, message = error.sqlstate or "", str(error.args[0]).rstrip(".")
    # A full disk under the write-ahead log is a PANIC, which may come after the commit record.
    if state == _DISK_FULL_STATE and getattr(error, "severity_en", None) == "ERROR":
        return NoSpace(f"{DISK_FULL} Nothing was changed.")
    if state in _MISTAKES:
        return Misconfigured(f"{server} says: {message}. {_MISTAKES[state]}")
    if state.startswith(("08", "57P")):  # The connection failed, or the server is restarting.
        return Disconnected(f"Cannot reach {server}: {message}. Try again when it is up.")
    return Unreachable(f"{server} says: {message}. {_DELAYS.get(state, 'See its log.')}")
