"""Reads an inventory. Every error names its file, line and cause."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeVar, cast

from decastore_coding.codes import ProductCode
from decastore_coding.margins.feasibility import check_margin_possible
from decastore_coding.margins.goals import SURVIVE_CHOICES, Survive
from decastore_deploy.machines.entries import Entry, read_entries
from decastore_deploy.machines.hosts import Host, read_disks, read_hosts
from decastore_deploy.machines.roles import ROLES, Role, read_role
from decastore_protocol.config.settings import one_of, parse_switch
from decastore_protocol.config.settings_file import SETTINGS_FORMAT
from decastore_protocol.limits import MAX_STRIPE_CHUNKS

T = TypeVar("T")

CatalogEngine = Literal["SQLite", "etcd", "PostgreSQL"]


@dataclass(frozen=True)
class StoreShape:
    """What a coordinator makes a new store from."""

    clusters: tuple[str, ...]
    nodes: tuple[int, ...]
    code: str
    """Empty asks for the cheapest."""
    survive: Survive
    spread: bool


@dataclass(frozen=True)
class Inventory:
    hosts: tuple[Host, ...]
    shape: StoreShape
    coordinator: Role
    worker: Role
    gateway: Role

    @property
    def catalog(self) -> CatalogEngine:
        if self.coordinator.settings.get("etcd"):
            return "etcd"
        return "PostgreSQL" if "postgres" in self.coordinator.settings else "SQLite"


def read_inventory(path: Path) -> Inventory:
    root = read_entries(path, "an inventory")
    fields = root.fields(("clusters", "disks", "code", "survive", "spread", *ROLES, "format"))
    if "format" in fields and (found := fields["format"].text()) != SETTINGS_FORMAT:
        raise fields["format"].error(
            f"this release reads format {SETTINGS_FORMAT}, not {found[:80]!r}. Upgrade decastore."
        )
    if "clusters" not in fields:
        raise root.error("an inventory needs `clusters`, with each cluster's hosts beneath it.")
    hosts = read_hosts(fields["clusters"], read_disks(fields["disks"]) if "disks" in fields else ())
    names = {host.name for host in hosts}
    absent = Entry(path, fields["clusters"].line, "", None)
    roles = (read_role(role, fields.get(role, absent), names) for role in ROLES)
    inventory = Inventory(hosts, _read_shape(fields, hosts), *roles)
    _check_coordinators(inventory)
    return inventory


def _read_shape(fields: Mapping[str, Entry], hosts: Sequence[Host]) -> StoreShape:
    def optional(name: str, parse: Callable[[str], T]) -> T | None:
        return fields[name].value(parse) if name in fields else None

    counts = Counter[str]()
    for host in hosts:
        counts[host.cluster] += len(host.disks)
    nodes = tuple(counts.values())
    code = optional("code", ProductCode.parse)
    if code and code.length > MAX_STRIPE_CHUNKS:
        raise fields["code"].error(
            f"a stripe has at most {MAX_STRIPE_CHUNKS} chunks, not {code.length}. "
            "Choose a shorter code."
        )
    survive = cast(Survive, optional("survive", one_of(SURVIVE_CHOICES)) or "cluster")
    blamed = fields.get("code") or fields.get("survive") or fields["clusters"]
    blamed.checked(lambda: check_margin_possible(code, nodes, survive))
    spread = bool(optional("spread", parse_switch))
    return StoreShape(tuple(counts), nodes, str(code) if code else "", survive, spread)


def _check_coordinators(inventory: Inventory) -> None:
    role = inventory.coordinator
    if role.hosts == ():
        raise role.entry.error("a store needs a coordinator. Name a host, or leave `hosts` out.")
    if role.hosts and len(role.hosts) > 1 and inventory.catalog == "SQLite":
        raise role.entry.error(
            "several coordinators need a catalog to share. Set etcd or postgres, or name one host."
        )
