"""The section `clusters` of an inventory: the hosts, their addresses and their disks."""

import ipaddress
import re
from dataclasses import dataclass
from functools import partial
from pathlib import PurePosixPath

from decastore_deploy.machines.entries import Entry
from decastore_protocol.errors import InvalidRequest
from decastore_protocol.limits import MAX_CLUSTERS, canonical_name

MAX_DISKS_PER_HOST = 256

# A host's name becomes part of the names of units and nodes, with room for a dash and a number.
_HOST_NAME = re.compile(r"[a-z0-9][a-z0-9_.-]{0,57}")
_DNS_LABEL = r"[a-z0-9](?:[a-z0-9-]{0,61}[a-z0-9])?"
_DNS_NAME = re.compile(rf"(?=.{{1,253}}$)(?:{_DNS_LABEL}\.)*(?![0-9]+$){_DNS_LABEL}")
# These characters need no quoting in a unit.
_DISK = re.compile(r"(?:/+[A-Za-z0-9_.@+-]+)+/*")
_HIDDEN_FROM_UNITS = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")


@dataclass(frozen=True)
class Host:
    name: str
    cluster: str
    address: str
    listen: str
    aliases: tuple[str, ...]
    """Further names and addresses for its certificate."""
    disks: tuple[str, ...]
    entry: Entry

    def url(self, port: int) -> str:
        host = f"[{self.address}]" if ":" in self.address else self.address
        return f"https://{host}:{port}"


def read_hosts(section: Entry, usual_disks: tuple[str, ...]) -> tuple[Host, ...]:
    clusters: dict[str, Entry] = {}
    hosts: list[Host] = []
    for entry in section.children():
        cluster = entry.checked(partial(canonical_name, entry.name))
        if cluster in clusters:
            raise entry.error(
                f"cluster {cluster} is already on line {clusters[cluster].line}. Join the two."
            )
        clusters[cluster] = entry
        own = [_read_host(child, cluster, usual_disks) for child in entry.children()]
        if not any(host.disks for host in own):
            raise entry.error(
                f"cluster {cluster} has no disk. Put its hosts beneath it, and give `disks` for "
                "a host or at the top of the file."
            )
        hosts += own
    if not 2 <= len(clusters) <= MAX_CLUSTERS:
        raise section.error(f"a store has 2 to {MAX_CLUSTERS} clusters, not {len(clusters)}.")
    _require_distinct(hosts)
    return tuple(hosts)


def read_disks(entry: Entry) -> tuple[str, ...]:
    items = entry.items()
    if len(items) > MAX_DISKS_PER_HOST:
        raise entry.error(f"a host takes at most {MAX_DISKS_PER_HOST} disks. List fewer.")
    disks: list[PurePosixPath] = []
    for item in items:
        disk = item.value(_parse_disk)
        for other in disks:
            if disk.is_relative_to(other) or other.is_relative_to(disk):
                raise item.error(f"{disk} overlaps {other}. Give each disk a folder of its own.")
        disks.append(disk)
    return tuple(map(str, disks))


def parse_address(text: str) -> str:
    """A DNS name or an IP address, spelled as a certificate has it."""
    try:
        address = ipaddress.ip_address(text.removeprefix("[").removesuffix("]"))
        if not address.is_unspecified and "%" not in text:
            return str(address)
    except ValueError:
        if _DNS_NAME.fullmatch(name := text.lower().removesuffix(".")):
            return name
    raise InvalidRequest(
        f"{text[:80]!r} is not the address of a host. Give a DNS name in ASCII or an IP address, "
        "with no scheme and no port."
    )


def _read_host(entry: Entry, cluster: str, usual_disks: tuple[str, ...]) -> Host:
    name = entry.name.lower()
    if name in ("address", "disks", "hosts"):
        raise entry.error(f"expected a host's name here, not {name}. Check the indentation.")
    if not _HOST_NAME.fullmatch(name):
        raise entry.error(
            f"{entry.name[:80]!r} cannot name a host. Use 1 to 58 ASCII letters, digits, dots, "
            "dashes and underscores, starting with a letter or a digit."
        )
    if entry.is_mapping or entry.is_empty:
        fields = entry.fields(("address", "disks", "aliases", "listen"))
    else:
        fields = {"address": entry}
    if "address" in fields:
        address = fields["address"].value(parse_address)
    else:
        address = entry.checked(lambda: parse_address(name))
    listen = "::" if ":" in address else "0.0.0.0"
    if "listen" in fields:
        listen = str(fields["listen"].value(ipaddress.ip_address))
    aliases = fields["aliases"].items() if "aliases" in fields else []
    return Host(
        name=name,
        cluster=cluster,
        address=address,
        listen=listen,
        aliases=tuple(alias.value(parse_address) for alias in aliases),
        disks=read_disks(fields["disks"]) if "disks" in fields else usual_disks,
        entry=entry,
    )


def _parse_disk(text: str) -> PurePosixPath:
    disk = PurePosixPath("/", text.lstrip("/"))
    if not _DISK.fullmatch(text) or ".." in disk.parts or not disk.name:
        raise InvalidRequest(
            f"{text[:80]!r} cannot be a disk's folder. Give an absolute path such as /srv/disk1, "
            "of ASCII letters, digits and _.@+-"
        )
    if disk.is_relative_to("/dev"):
        raise InvalidRequest(f"{disk} is a device. Give the folder on which it is mounted.")
    for hidden in _HIDDEN_FROM_UNITS:
        if disk.is_relative_to(hidden):
            raise InvalidRequest(f"The units hide {hidden} from a node. Mount {disk} under /srv.")
    return disk


def _require_distinct(hosts: list[Host]) -> None:
    seen: dict[tuple[str, str], Host] = {}
    for host in hosts:
        for kind, value in (("name", host.name), ("address", host.address)):
            if (first := seen.setdefault((kind, value), host)) is not host:
                raise host.entry.error(
                    f"the host on line {first.entry.line} has the {kind} {value} too. "
                    "Give each host its own."
                )
