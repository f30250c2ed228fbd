"""The text of the systemd units, and of the script that installs a host's folder."""

from collections.abc import Iterable, Sequence

from decastore_deploy.machines.deployment import Node

PROGRAMS = "/opt/decastore/bin"
SETTINGS_FOLDER = "/etc/decastore"
UNITS_FOLDER = "/etc/systemd/system"
COORDINATOR_DATA = "/var/lib/decastore/coordinator"

COORDINATOR_UNIT = "decastore-coordinator.service"
WORKER_UNIT = "decastore-worker.service"
GATEWAY_UNIT = "decastore-s3.service"

HEADER = "# Written by `decastore deploy machines`. To change it, change the inventory.\n"

_UNIT = """\
{header}[Unit]
Description=decastore {description}
Wants=network-online.target
After=network-online.target
{needs}
[Service]
User=decastore
{service}ExecStart={programs}/decastore {command} --config {settings}
Restart=on-failure
RestartSec=2
# Wrong settings, or an empty data folder, stay so until someone fixes them.
RestartPreventExitStatus=2
LimitNOFILE=65536
NoNewPrivileges=yes
PrivateTmp=yes
ProtectHome=yes
ProtectSystem=strict

[Install]
WantedBy=multi-user.target
"""

_INSTALL = """\
#!/bin/sh
{header}# Run it as root on {host}. It installs this folder, and starts or restarts the units.
set -eu
cd "$(dirname "$0")"
if [ ! -x {programs}/decastore ]; then
    echo "{programs}/decastore is missing. Install decastore there first." >&2
    exit 1
fi
id decastore >/dev/null 2>&1 || useradd --system decastore
for disk in {disks}; do
    if [ "$(stat -L -c %U "$disk" 2>/dev/null)" != decastore ]; then
        echo "$disk is missing or not decastore's. Mount it, then run: chown decastore $disk" >&2
        faulty=1
    fi
done
install -d -o decastore -m 0700 {settings}
install -o decastore -m 0600 -t {settings} .{settings}/*
install -D -m 0644 -t {units_folder} .{units_folder}/*
systemctl daemon-reload
units="{units}"
systemctl enable $units
systemctl restart $units
exit ${{faulty:-0}}
"""


def node_unit(node: Node) -> str:
    return f"decastore-node@{node.name}.service"


def node_settings_file(node: Node) -> str:
    return f"{node.name}.yaml"


def coordinator_unit_text() -> str:
    service = "StateDirectory=decastore/coordinator\nStateDirectoryMode=0700\n"
    return _unit("coordinator", "coordinator", "coordinator.yaml", service)


def worker_unit_text() -> str:
    return _unit("repair worker", "repair --watch", "client.yaml")


def gateway_unit_text() -> str:
    return _unit("S3 gateway", "s3", "s3.yaml")


def node_unit_text(node: Node) -> str:
    settings, state = node_settings_file(node), f"decastore/{node.name}"
    service = (
        f"StateDirectory={state}\n"
        f"ReadWritePaths={node.disk}\n"
        "# This formats the disk once. If it fails, the node refuses the blank disk and stops.\n"
        f"ExecStartPre=-{PROGRAMS}/python -m decastore_deploy.machines.first_start "
        f"{SETTINGS_FOLDER}/{settings} /var/lib/{state}/formatted\n"
    )
    return _unit(f"node {node.name}", "node", settings, service, f"RequiresMountsFor={node.disk}\n")


def install_script(host: str, units: Iterable[str], disks: Sequence[str]) -> str:
    return _INSTALL.format(
        header=HEADER,
        host=host,
        programs=PROGRAMS,
        settings=SETTINGS_FOLDER,
        units_folder=UNITS_FOLDER,
        units=" ".join(units),
        disks=" ".join(disks),
    )


def _unit(description: str, command: str, settings: str, service: str = "", needs: str = "") -> str:
    return _UNIT.format(
        header=HEADER,
        description=description,
        needs=needs,
        service=service,
        programs=PROGRAMS,
        command=command,
        settings=f"{SETTINGS_FOLDER}/{settings}",
    )
