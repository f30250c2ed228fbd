"""Turns what etcd says, or fails to say, into an error that gives its reason and the fix."""

import json

from decastore_protocol.errors import DecastoreError, NoAnswer, NoSpace, Unreachable

MAX_QUOTED_CHARACTERS = 300

OVER_QUOTA = "etcd is over its space quota, and takes no change."
QUOTA_REMEDY = (
    "Raise its --quota-backend-bytes and etcd_quota, or compact and defragment it. "
    "Then run: etcdctl alarm disarm"
)

_OWN_CERTIFICATE = (
    "etcd's gateway connects to etcd with etcd's own certificate. Give etcd one that its "
    "--trusted-ca-file vouches for, and that is valid for clients as well as servers."
)
_REMEDIES = {
    "CommonName of client": (
        "Set etcd_cert to a certificate without a CommonName. The user is named by etcd_user."
    ),
    "404 page not found": (
        "Its JSON gateway is off, as it is by default when etcd 3.4 starts from --config-file: "
        "put 'enable-grpc-gateway: true' in that file. Check also that this is its client port "
        "and not its peer port."
    ),
    "HTTP request to an HTTPS server": "Begin its URL with https.",
    "bad certificate": _OWN_CERTIFICATE,
    "authentication handshake failed": _OWN_CERTIFICATE,
    "authentication failed": "Check etcd_user and etcd_password_file.",
    "user name is empty": "It wants a password. Set etcd_user and etcd_password_file.",
    "permission denied": (
        "Set etcd_user and etcd_password_file to a user who may read and write every key that "
        "begins with etcd_prefix."
    ),
    "has been compacted": (
        "Its history was dropped during the read. Try again, and if this happens often, give "
        "etcd a longer --auto-compaction-retention or a larger quota."
    ),
    "too many operations": "Start etcd with --max-txn-ops of at least 128, its default.",
    "request is too large": "Start etcd with --max-request-bytes of at least 1.5 MiB, its default.",
    "no leader": "More than half of its members must be running and able to reach each other.",
    "corrupt cluster": "Its members disagree. Find the damaged one with: etcdctl alarm list",
    "not supported for learner": "Promote this member, or leave it out of the setting etcd.",
}
"""What to do, by words in etcd's message. The first that matches is used."""


class Refused(Unreachable):
    """etcd answered with an error, as opposed to not answering at all."""


def refusal(url: str, status: int, body: bytes) -> DecastoreError:
    """The error for a reply that is not a result. Some come as JSON, and some as plain text."""
    try:
        reason, remedy = str(json.loads(body)["message"]), ""
    except (ValueError, TypeError, KeyError):
        reason = f"HTTP status {status}, {body[:MAX_QUOTED_CHARACTERS].decode(errors='replace')}"
        remedy = "Check that this is the client URL of etcd 3.4 or later."
    reason = "".join(filter(str.isprintable, " ".join(reason.split()))).rstrip(",.")
    if "database space exceeded" in reason:
        return NoSpace(f"{OVER_QUOTA} {QUOTA_REMEDY}")
    remedy = next((fix for words, fix in _REMEDIES.items() if words in reason), remedy)
    return Refused(f"The catalog cannot be used: etcd at {url} says: {reason}. {remedy}".rstrip())


def silence(url: str, error: NoAnswer) -> Unreachable:
    """The error for a connection that failed. A failed TLS handshake carries no message."""
    reason = str(error).replace("set ca_file", "set etcd_ca_file")
    if "closed the connection" in reason:
        reason += (
            " If it always does, it may want a client certificate that it trusts: set etcd_cert."
            if url.lower().startswith("https:")
            else " If it always does, it may want TLS: begin its URL with https."
        )
    return Unreachable(f"The catalog is out of reach: etcd at {reason}")
