"""Replaces a member of a running etcd, after its cluster has been given up.

The old member is removed before the new one is added, so the two that stay are a quorum throughout.
Each step is skipped if it has been done, so a run that was cut short can be repeated.

A Compose store runs this as a program: PASSWORD_FILE CLIENT_URLS PEER_URLS, each list with commas.
"""

import json
import sys
import time
from collections.abc import Collection, Sequence
from contextlib import closing
from http.client import HTTPConnection, HTTPException
from itertools import cycle
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from decastore_protocol.config.secret_files import read_secret
from decastore_protocol.errors import DecastoreError, Unreachable

TIMEOUT_S = 60.0
"""etcd refuses a change until its members have been in touch for five seconds."""
CALL_TIMEOUT_S = 5.0
RETRY_PAUSE_S = 0.5


def set_members(client_urls: Sequence[str], password: str, peer_urls: Collection[str]) -> None:
    """Leaves etcd with the members at `peer_urls`, of which one may have yet to start."""
    deadline = time.monotonic() + TIMEOUT_S
    for url in cycle(client_urls):
        try:
            _set_members(url, password, peer_urls)
            return
        except (OSError, HTTPException, Unreachable) as error:
            if time.monotonic() > deadline:
                raise Unreachable(
                    f"A member of etcd could not be replaced: {error}. The two members that stay "
                    "must be running. Start them, and try again."
                ) from None
        time.sleep(RETRY_PAUSE_S)


def _set_members(url: str, password: str, peer_urls: Collection[str]) -> None:
    token = _call(url, "auth/authenticate", {"name": "root", "password": password})["token"]
    members = _call(url, "cluster/member/list", {}, token)["members"]
    ids = {member["peerURLs"][0]: member["ID"] for member in members}
    leaving, coming = ids.keys() - set(peer_urls), set(peer_urls) - ids.keys()
    if len(leaving) > 1 or len(coming) > 1:
        raise DecastoreError(
            f"etcd has the members {', '.join(ids)}, and only one can be replaced at a time. "
            "Nothing was changed. Replace the others with etcdctl."
        )
    for peer_url in leaving:
        _call(url, "cluster/member/remove", {"ID": ids[peer_url]}, token)
    for peer_url in coming:
        _call(url, "cluster/member/add", {"peerURLs": [peer_url]}, token)


def _call(url: str, route: str, request: object, token: str = "") -> Any:
    with closing(HTTPConnection(urlsplit(url).netloc, timeout=CALL_TIMEOUT_S)) as connection:
        headers = {"Authorization": token} if token else {}
        connection.request("POST", f"/v3/{route}", json.dumps(request), headers)
        response = connection.getresponse()
        body = response.read()
    if response.status != 200:
        raise Unreachable(f"{url} answered {body.decode(errors='replace').strip()}")
    return json.loads(body)


if __name__ == "__main__":
    password_file, clients, peers = sys.argv[1:]
    try:
        set_members(clients.split(","), read_secret(Path(password_file)), peers.split(","))
    except DecastoreError as failure:
        sys.exit(str(failure))
