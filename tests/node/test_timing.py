"""Slow nodes, stalls and jumping clocks, on virtual time."""

import asyncio
import errno
import random
from contextlib import asynccontextmanager

from msgspec.structs import replace

from decastore._data.slow_sources import SlowSources
from decastore_coordinator.catalog.schema import Member
from decastore_coordinator.nodes.membership import Membership
from decastore_coordinator.shapes.descriptors import CachedDescriptor
from decastore_node.grant_clock import GrantClock
from decastore_protocol.api.coordinator import Heartbeat
from decastore_protocol.api.heartbeats import NodeCondition
from decastore_protocol.api.node import Identity
from decastore_protocol.errors import NoAnswer
from decastore_protocol.formats.records import Charter, Profile
from decastore_protocol.net.shortages import LocalShortage
from decastore_protocol.runtime.tasks import cancel_all
from tests.simulation.clock import VirtualLoop
from tests.support.shards import PROFILE, STORE

DAY_S = 86400
HUNG_S = 10**6


def on_virtual_time(test):
    def run():
        with asyncio.Runner(loop_factory=lambda: VirtualLoop(random.Random(0))) as runner:
            runner.run(test())

    return run


class Nodes:
    """Stands in for the catalog's members and for the network. Node "0" is the one under test."""

    def __init__(self, count=12):
        url, cluster = "http://127.0.0.1:1", PROFILE.clusters[0]
        self.members = [Member(str(n), str(n), cluster, url, url, "active") for n in range(count)]
        self.delays_s = {member.id: 0.001 for member in self.members}
        self.write_s = dict(self.delays_s)
        self.shortage, self.calls = False, 0
        coded = Profile((2, 1, 2, 1), PROFILE.clusters, bytes([0, 1, 1, 0]), 1024)
        charter = Charter(STORE, coded, replace(coded, code=None), spread=False)
        self.membership = Membership(self, charter, CachedDescriptor(self, charter), self)

    async def walk(self, table):
        for member in self.members:
            yield member.id, member

    async def call(self, member, call, question, version, stall_s):
        self.calls += 1
        if self.shortage:
            raise LocalShortage(errno.EMFILE)
        await asyncio.sleep(min(self.delays_s[member.id], stall_s))
        if self.delays_s[member.id] > stall_s:
            raise NoAnswer
        return Identity(member.id, "", 0, 0)

    async def beat(self, m):
        beat = Heartbeat(STORE, m.id, "", m.name, m.cluster, m.url, m.url, 0, 0, None)
        while True:
            await asyncio.sleep(max(1, self.delays_s[m.id]))
            await self.membership.heartbeat(beat, NodeCondition(write_s=self.write_s[m.id]))

    async def watch(self):
        while True:
            await self.membership.watch()
            await asyncio.sleep(1)

    async def states(self):
        """As `status` finds them."""
        node_map = await self.membership.probe()
        return ["slow" if node.slow else node.state for node in node_map]


@asynccontextmanager
async def watched():
    nodes = Nodes()
    tasks = [asyncio.ensure_future(w) for w in (nodes.watch(), *map(nodes.beat, nodes.members))]
    await asyncio.sleep(10)
    try:
        yield nodes
    finally:
        await cancel_all(tasks)


@on_virtual_time
async def test_a_node_that_answers_late_is_steadily_slow_and_recovers():
    clock = asyncio.get_running_loop().time
    async with watched() as nodes:
        nodes.delays_s["0"] = 3
        await asyncio.sleep(15)
        for _ in range(50):
            began_at = clock()
            assert await nodes.states() == ["slow"] + 11 * ["up"]
            assert clock() - began_at < 0.5
            await asyncio.sleep(0.7)
        nodes.delays_s["0"] = 0.001
        await asyncio.sleep(15)
        assert await nodes.states() == 12 * ["up"]


@on_virtual_time
async def test_a_node_whose_writes_are_slow_is_slow():
    async with watched() as nodes:
        nodes.write_s["0"] = 3
        await asyncio.sleep(10)
        assert await nodes.states() == ["slow"] + 11 * ["up"]


@on_virtual_time
async def test_a_delay_common_to_all_blames_none_and_timing_is_cheap():
    async with watched() as nodes:
        nodes.delays_s = dict.fromkeys(nodes.delays_s, 3)
        nodes.calls = 0
        await asyncio.sleep(60)
        assert nodes.calls <= 12 * 60 / 5
        assert await nodes.states() == 12 * ["up"]


@on_virtual_time
async def test_a_hung_node_is_down_within_seconds_even_if_it_was_slow():
    async with watched() as nodes:
        nodes.delays_s["0"] = 3
        await asyncio.sleep(15)
        nodes.delays_s["0"] = nodes.delays_s["1"] = HUNG_S
        await asyncio.sleep(1)
        assert (await nodes.states())[1] == "down"
        await asyncio.sleep(5)
        assert await nodes.states() == 2 * ["down"] + 10 * ["up"]


@on_virtual_time
async def test_a_coordinators_own_trouble_marks_no_node_down():
    async with watched() as nodes:
        asyncio.get_running_loop()._now += 60  # The process stands still, and its timers fall due.
        assert all(node.up and node.silent_s < 3 for node in await nodes.membership.node_map())
        nodes.shortage = True
        assert await nodes.states() == 12 * ["up"]


@on_virtual_time
async def test_grants_from_before_a_jump_last_their_lifetime_and_no_longer():
    monotonic, start = asyncio.get_running_loop().time, 10 * DAY_S
    for jump_s in (DAY_S, -DAY_S):
        clock, before = GrantClock(), start + monotonic() + 600
        clock.follow(start + monotonic())
        for wait_s, valid in ((1, True), (590, True), (20, False), (600, False)):
            await asyncio.sleep(wait_s)
            clock.follow(now := start + monotonic() + jump_s)
            assert clock.accepts(before) == valid
            assert clock.accepts(now + 600)
            assert not clock.accepts(now - 1)


@on_virtual_time
async def test_a_reader_avoids_a_slow_node_for_longer_each_time():
    sources = SlowSources()
    for avoided_s in (10, 20, 40):
        sources.note({"a": 0.01, "b": 0.01, "slow": 1.5}, given_up={"hung"})
        await asyncio.sleep(avoided_s - 1)
        assert sources.current() == {"slow", "hung"}
        await asyncio.sleep(2)
        assert not sources.current()
    sources.note({"a": 3, "b": 3, "c": 4}, given_up=set())
    assert not sources.current()
