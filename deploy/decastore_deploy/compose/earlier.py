"""What a Compose file must take over from the one that it replaces, so that its store lives on.

Volumes are named after their services, and need nothing. Ports and the members of etcd follow from
the order of the clusters, and would shift when one is added or dropped.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import yaml

from decastore_deploy.shape import ETCD_MEMBERS, JOIN_RUNNING_ETCD, Homes, Shape

HEADER = "# Written by: decastore deploy compose"


@dataclass(frozen=True)
class EarlierFile:
    first_port: int | None
    """The --port that it was written with, if any."""
    ports: Mapping[str, int]
    """The port of each server on the host."""
    clusters: tuple[str, ...]
    homes: Homes

    @classmethod
    def parse(cls, text: str) -> Self | None:
        """Returns None for a file that `deploy compose` did not write, or that no longer parses."""
        if HEADER not in text:
            return None
        port = re.search(r" --port (\d+)", text.partition(HEADER)[2].partition("\n")[0])
        try:
            services = yaml.safe_load(text)["services"]
            labelled = {
                n: s for n, s in services.items() if "decastore.role" in s.get("labels", ())
            }

            def clusters(role: str, flag: str = "") -> tuple[str, ...]:
                found = (
                    service["labels"].get("decastore.cluster")
                    for service in labelled.values()
                    if service["labels"]["decastore.role"] == role
                    and (not flag or flag in service["command"])
                )
                return tuple(dict.fromkeys(filter(None, found)))

            ports = {
                name: int(service["ports"][0].split(":")[-2])
                for name, service in labelled.items()
                if "ports" in service
            }
            latecomers = clusters("etcd", JOIN_RUNNING_ETCD)
            homes = Homes(clusters("coordinator"), clusters("etcd"), latecomers)
            return cls(int(port[1]) if port else None, ports, clusters("node"), homes)
        except (yaml.YAMLError, LookupError, TypeError, ValueError, AttributeError):
            return None

    def can_become(self, shape: Shape) -> bool:
        """Whether a store of this file can run from a file of that shape."""
        if shape.ha != bool(self.homes.etcd):
            return False
        if shape.ha:
            return len(set(self.homes.etcd) & set(shape.clusters)) > ETCD_MEMBERS // 2
        return bool(set(self.clusters) & set(shape.clusters))

    def with_homes(self, shape: Shape) -> Shape:
        return replace(shape, moved_homes=self.homes.towards(shape.clusters)) if shape.ha else shape
