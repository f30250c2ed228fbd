"""Finds the members of an etcd cluster, and asks each how it is. None of this needs a quorum."""

import asyncio
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from decastore_coordinator.catalog.etcd_errors import QUOTA_REMEDY, Refused
from decastore_coordinator.catalog.etcd_gateway import EtcdGateway, Message
from decastore_protocol.config.etcd_versions import can_lose_commits, upgrade_advice
from decastore_protocol.errors import DecastoreError
from decastore_protocol.phrases import listed
from decastore_protocol.runtime.tasks import together

PROBE_TIMEOUT_S = 1.5


@dataclass(frozen=True)
class EtcdMember:
    id: str
    name: str
    url: str
    """The URL at which it answered, or at which it was expected to."""
    is_learner: bool = False
    """A learner copies the data, but has no vote."""
    answered: bool = False
    has_leader: bool = False
    version: str = ""
    file_bytes: int = 0
    """The size of its database, free pages included. This is what etcd holds against its quota."""
    used_bytes: int = 0
    alarms: tuple[str, ...] = ()
    refusal: str = ""
    """What it said, if it answered with an error."""


class MemberProbe:
    """Remembers the last list of members, so that it can name them when none answers."""

    def __init__(self, gateway: EtcdGateway) -> None:
        self._gateway = gateway
        self._listed: list[Message] = []
        self._ids_by_url: dict[str, str] = {}

    async def members(self) -> list[EtcdMember]:
        """Returns every member, with its condition.

        This takes at most two timeouts: one for the URLs in the settings, and one for the others.
        """
        urls = self._gateway.urls
        found = await together(self._probe(url, with_list=True) for url in urls)
        # A member that is cut off may have an old list, so one with a leader is believed first.
        for _, listing in sorted(found, key=lambda each: each[0].has_leader):
            self._listed = listing or self._listed
        probed = [member for member, _ in found]
        self._ids_by_url |= {member.url: member.id for member in probed if member.answered}
        if not self._listed:
            return probed
        members = await together(self._identify(entry, probed) for entry in self._listed)
        return sorted(members, key=lambda member: member.name)

    async def _identify(self, entry: Message, probed: Sequence[EtcdMember]) -> EtcdMember:
        """Returns the condition of one entry of etcd's member list, probing it if necessary.

        Members are matched by id, since the settings may know them by other addresses.
        """
        member_id, advertised = str(entry["ID"]), entry.get("clientURLs", ())
        tried = [
            member
            for member in probed
            if member.url in advertised or self._ids_by_url.get(member.url) == member_id
        ]
        if not any(member.id == member_id for member in tried):
            others = [url for url in advertised if url not in self._gateway.urls]
            tried += [member for member, _ in await together(map(self._probe, others))]
        silent = EtcdMember("", "", (advertised or entry["peerURLs"])[0])
        member = next(
            (member for member in tried if member.id == member_id),
            next((member for member in tried if not member.answered), silent),
        )
        # A member that was added and has not yet started has no name.
        name = entry.get("name") or f"{int(member_id):x}"
        return replace(member, id=member_id, name=name, is_learner=bool(entry.get("isLearner")))

    async def _probe(
        self, url: str, *, with_list: bool = False
    ) -> tuple[EtcdMember, list[Message]]:
        member, ask = EtcdMember("", url, url), self._gateway.ask_member
        with suppress(DecastoreError, TimeoutError):
            try:
                async with asyncio.timeout(PROBE_TIMEOUT_S):
                    member = _described(url, await ask(url, "/v3/maintenance/status", {}))
                    if with_list:
                        listing = await ask(url, "/v3/cluster/member/list", {})
                        return member, listing.get("members", [])
            except Refused as error:
                member = member if member.answered else replace(member, refusal=str(error))
        return member, []


def member_warnings(members: Sequence[EtcdMember]) -> Iterator[str]:
    for version in sorted(filter(can_lose_commits, {member.version for member in members})):
        names = listed(member.name for member in members if member.version == version)
        yield (
            f"etcd {version}, on {names}, can lose commits when it is killed. Upgrade it, one "
            f"member at a time, to {upgrade_advice(version)}."
        )
    for alarm in sorted({alarm for member in members for alarm in member.alarms}):
        if alarm == "NOSPACE":
            yield f"etcd has raised the alarm NOSPACE: it reached its space quota. {QUOTA_REMEDY}"
        else:
            yield (
                f"etcd has raised the alarm {alarm}. Replace the member that it names, and then "
                "disarm it. See: etcdctl alarm list"
            )
    for member in members:
        if member.refusal:
            yield member.refusal.removeprefix("The catalog cannot be used: ")
        if member.is_learner:
            yield (
                f"etcd's member {member.name} is a learner, and does not count towards a quorum. "
                f"Run: etcdctl member promote {int(member.id):x}"
            )


def _described(url: str, status: Message) -> EtcdMember:
    """Parses a status reply. It omits fields that are zero, such as the leader if there is none."""
    return EtcdMember(
        id=str(status["header"].get("member_id", "")),
        name=url,
        url=url,
        answered=True,
        has_leader=int(status.get("leader", 0)) != 0,
        version=status.get("version", ""),
        file_bytes=int(status.get("dbSize", 0)),
        used_bytes=int(status.get("dbSizeInUse", 0)),
        alarms=tuple(re.findall(r"alarm:\s*(\w+)", " ".join(status.get("errors", ())))),
    )
