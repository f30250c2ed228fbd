"""The sections `coordinator`, `worker` and `gateway` of an inventory.

Each names its hosts, and takes the settings of its program, which that program's parsers check.
"""

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from decastore.backend import ClientSettings
from decastore_coordinator.settings import CoordinatorSettings
from decastore_deploy.machines.entries import Entry
from decastore_deploy.machines.hosts import parse_address
from decastore_gateway.settings import GatewaySettings
from decastore_protocol.config.settings_file import Text
from decastore_protocol.config.text_files import read_text

_KINDS: dict[str, Any] = {
    "coordinator": CoordinatorSettings,
    "worker": ClientSettings,
    "gateway": GatewaySettings,
}
ROLES = tuple(_KINDS)

_DERIVED = {
    *("host", "port", "tls_cert", "tls_key", "ca_file", "data", "secret_file", "admin_token_file"),
    *("clusters", "nodes", "code", "survive", "spread"),
    *("coordinators", "token", "token_file", "cluster", "external", "published", "s3_url"),
}
"""The settings that follow from the rest of the inventory."""
_PLACEHOLDERS: dict[str, object] = {"data": Path(), "coordinators": ()}
"""For the derived settings that have no default, so that the others can be checked together."""


@dataclass(frozen=True)
class Role:
    entry: Entry
    hosts: tuple[str, ...] | None
    """None leaves the choice to the defaults."""
    settings: Mapping[str, Text]
    files: Mapping[str, str] = field(repr=False)
    """The text of each file that a setting names, by its name on the host."""


def read_role(name: str, entry: Entry, known_hosts: Collection[str]) -> Role:
    declared = {each.name: each for each in dataclasses.fields(_KINDS[name])}
    for child in entry.children():
        if child.name in _DERIVED:
            raise child.error(
                f"{child.name} follows from the rest of the inventory. Take it out of {name}."
            )
    given = entry.fields(["hosts", *(each for each in declared if each not in _DERIVED)])
    hosts = _read_hosts(given.pop("hosts"), known_hosts) if "hosts" in given else None
    values = {key: value for key, value in _PLACEHOLDERS.items() if key in declared}
    settings: dict[str, Text] = {}
    files: dict[str, str] = {}
    for key, child in given.items():
        parse = parse_address if key == "domains" else declared[key].metadata["parse"]
        if declared[key].metadata["many"]:
            values[key] = parsed = tuple(item.value(parse) for item in child.items())
            settings[key] = list(map(str, parsed))
        elif parse is Path:
            values[key] = settings[key] = file = key.removesuffix("_file").replace("_", ".")
            files[file] = child.value(lambda text: _read_beside(entry.path, text))
        else:
            values[key], settings[key] = child.value(parse), child.text()
    if getattr(values.get("postgres"), "password", None):
        raise given["postgres"].error("move the password into a file: postgres_password_file.")
    entry.checked(lambda: _KINDS[name](**values))
    return Role(entry, hosts, settings, files)


def _read_hosts(entry: Entry, known: Collection[str]) -> tuple[str, ...]:
    items = entry.items()
    for item in items:
        if item.text().lower() not in known:
            raise item.error(f"no cluster has a host {item.text()[:80]!r}. Add it to one.")
    return tuple(dict.fromkeys(item.text().lower() for item in items))


def _read_beside(inventory: Path, name: str) -> str:
    return read_text(inventory.parent / Path(name).expanduser())
