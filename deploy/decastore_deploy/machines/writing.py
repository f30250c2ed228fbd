"""One run of `decastore deploy machines`. Every check comes before the first write."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from decastore_deploy.machines import folder
from decastore_deploy.machines.advice import advise
from decastore_deploy.machines.certificates import Certified, issue, still_serves
from decastore_deploy.machines.contents import (
    HOST_SETTINGS,
    PRIVATE,
    SERVER_CERTIFICATE,
    SERVER_KEY,
    Contents,
    File,
)
from decastore_deploy.machines.deployment import Deployment, decide
from decastore_deploy.machines.folder import Change
from decastore_deploy.machines.hosts import Host
from decastore_deploy.machines.inventory import read_inventory
from decastore_deploy.machines.store_secrets import (
    ADMIN_TOKEN,
    AUTHORITY_KEY,
    NODE_SECRET,
    StoreSecrets,
    load_secrets,
)

HOSTS = "hosts"
CLIENT = "client"


@dataclass(frozen=True)
class HostReport:
    name: str
    cluster: str
    address: str
    roles: tuple[str, ...]
    nodes: tuple[str, ...]
    certificate_expires: str | None


@dataclass(frozen=True)
class Outcome:
    folder: str
    hosts: tuple[HostReport, ...]
    changes: tuple[Change, ...]
    update: tuple[str, ...]
    """The hosts whose folders have changed, with those of coordinators first."""
    notes: tuple[str, ...]


def write_machines(
    inventory_path: Path,
    root: Path,
    now: datetime,
    *,
    dry_run: bool = False,
    new_authority: bool = False,
) -> Outcome:
    inventory = read_inventory(inventory_path)
    last = folder.read_last_run(root)
    deployment = decide(inventory, last.deployment if last else None)
    secrets = load_secrets(
        root / folder.SECRETS, now, in_use=last is not None, new_authority=new_authority
    )
    contents = Contents(inventory, deployment, secrets)
    files = {f"{folder.SECRETS}/{n}": File(text, PRIVATE) for n, text in secrets.texts().items()}
    files |= {f"{CLIENT}/{name}": file for name, file in contents.of_client().items()}
    reports = []
    for host in inventory.hosts:
        server = _certify(root, contents, host, now)
        own = contents.of_host(host, server)
        files |= {f"{HOSTS}/{host.name}/{name}": file for name, file in own.items()}
        reports.append(_report(host, deployment, server))
    changes = folder.compare(root, files, last)
    if not dry_run:
        folder.apply(root, files, changes, deployment)
    touched = {c.path.split("/")[1] for c in changes if c.path.startswith(f"{HOSTS}/")}
    update = [host.name for host in reports if host.name in touched and (host.roles or host.nodes)]
    update.sort(key=lambda name: name not in deployment.coordinators)
    notes = (*_about_secrets(last, secrets), *advise(last.deployment, deployment)) if last else ()
    return Outcome(str(root), tuple(reports), tuple(changes), tuple(update), notes)


def _about_secrets(last: folder.LastRun, secrets: StoreSecrets) -> Iterator[str]:
    for name in (NODE_SECRET, ADMIN_TOKEN, AUTHORITY_KEY):
        if not last.wrote(f"{folder.SECRETS}/{name}", secrets.texts()[name]):
            yield (
                f"{folder.SECRETS}/{name} is not the one of the last run. Hosts and clients with "
                "the old one will not work with the others, so update them all at once."
            )


def _certify(root: Path, contents: Contents, host: Host, now: datetime) -> Certified | None:
    """The host's key and certificate: the earlier ones if they still serve."""
    if not (names := contents.server_names(host)):
        return None
    authority = contents.secrets.authority
    paths = [root / HOSTS / host.name / HOST_SETTINGS / n for n in (SERVER_KEY, SERVER_CERTIFICATE)]
    if all(path.exists() for path in paths):
        earlier = Certified.parse(*(path.read_text("ascii", "replace") for path in paths))
        if earlier and still_serves(earlier, authority, names, now):
            return earlier
    return issue(authority, host.name, names, now)


def _report(host: Host, deployment: Deployment, server: Certified | None) -> HostReport:
    roles = {
        "coordinator": deployment.coordinators,
        "worker": deployment.workers,
        "gateway": deployment.gateways,
    }
    return HostReport(
        name=host.name,
        cluster=host.cluster,
        address=host.address,
        roles=tuple(role for role, hosts in roles.items() if host.name in hosts),
        nodes=tuple(node.name for node in deployment.nodes if node.host == host.name),
        certificate_expires=server.expires_at.date().isoformat() if server else None,
    )
