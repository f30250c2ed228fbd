"""The live page, in a real browser."""

import asyncio

import aiohttp
import pytest

from decastore import AccessDenied, Client
from decastore_coordinator.auth import signer
from decastore_protocol.api.shapes import BEGIN_REWRITE
from tests.support.browser import chromium
from tests.support.grid import STRIPE_BYTES, TOKEN, eventually, held_at, payload, running_grid

HOSTILE_KEYS = ["<img src=x onerror=document.title='taken'>", "<script>alert(1)</script>"]


class Page:
    """The browser is driven from a thread, since the store runs in the test's event loop."""

    def __init__(self, browser):
        self.browser = browser

    async def open(self, url):
        await asyncio.to_thread(self.browser.get, url)

    async def run(self, script, *arguments):
        return await asyncio.to_thread(self.browser.execute_script, script, *arguments)

    async def log(self):
        return await asyncio.to_thread(self.browser.get_log, "browser")

    async def texts(self, selector):
        return await self.run(
            "return [...document.querySelectorAll(arguments[0])]"
            ".filter(e => e.checkVisibility()).map(e => e.textContent)",
            selector,
        )

    async def shows(self, selector, text):
        async def shown():
            return any(text in each for each in await self.texts(selector))

        await eventually(shown)


@pytest.fixture(scope="module")
def page():
    with chromium() as browser:
        yield Page(browser)


async def test_the_page_follows_a_cluster_through_death_and_repair(grid, page):
    await grid.put_all([6 * STRIPE_BYTES])
    await page.open(await grid.client.dashboard_link())
    await page.shows("#health", "healthy")
    assert await page.texts("#survives") == ["Survives the loss of any 1 cluster, or any 2 nodes."]
    assert (await page.texts("#figures b"))[:2] == ["1", "614.4 kB"]
    assert (await page.texts("#figures b"))[3:] == ["no margin", "never", "never"]
    assert await page.texts(".server small") == ["coordinator: up"]
    cells = await page.texts("#matrix td")
    assert sorted(cell[0] for cell in cells) == sorted("RGBY" * 9)
    assert sum(cell[1] == "1" for cell in cells) == 32

    await grid.stop("red")
    await page.shows("#notes", "Cluster red is down")
    assert await page.texts("#health") == ["degraded"]
    assert await page.texts(".node.down") == [f"red-{n}down" for n in (1, 2, 3)]
    assert [cell[0] for cell in await page.texts("#matrix .lost")] == ["R"] * 9
    badges = await page.texts("#matrix .badge")

    await grid.wipe("red")
    repairing = asyncio.ensure_future(grid.client.repair(rate=200_000))
    await page.shows("#progress", "of 6 stripes")
    assert max(map(int, badges)) == (await repairing).iterations
    await page.shows("#health", "healthy")
    await page.shows("#repairs", "2.78 of 24")
    assert not await page.texts("#matrix .lost")

    await grid.stop("green", "blue")
    await page.shows("#health", "unavailable")
    assert await page.texts(".badge.stuck")
    assert await page.run("return location.search") == ""
    loaded = await page.run("return performance.getEntriesByType('resource').map(e => e.name)")
    assert loaded and all(url.startswith(f"{grid.url}/dashboard.json") for url in loaded)
    assert await page.log() == []

    await grid.stop_coordinator()
    await page.shows("#trouble", "does not answer")


async def test_the_page_shows_a_margin_an_outage_and_a_reshape(tmp_path, page):
    async with running_grid(tmp_path / "store", survive="cluster+node") as grid:
        await grid.put_all([3 * STRIPE_BYTES])
        await page.open(await grid.client.dashboard_link())
        await page.shows("#survives", "any 1 cluster and 1 node together")
        await page.shows("#about", "12,10x9,7 on 4 clusters, to survive a cluster and a node")
        cells = await page.texts("#matrix td")
        assert sorted(cells) == sorted([color + node for color in "RGBY" for node in "123"] * 9)

        await grid.add("purple-1", "purple")
        await page.shows(".node.standby", "purple-1")
        await grid.stop("red")
        await page.shows("#profiles tr", "puts during an outage10,8x12,10GBY")
        assert [cell[0] for cell in await page.texts("#matrix .lost")] == ["R"] * 27
        assert not await page.texts(".badge.stuck")

        others = ["green", "blue", "yellow"]
        reshape = grid.client.reshape(clusters=others, survive="cluster")
        reshaping, go_on = await held_at(grid, BEGIN_REWRITE, reshape)
        await page.shows("#reshape", "To 10,8x12,10 on 3 clusters")
        await page.shows("#profiles tr", "yet to be reshaped12,10x9,7")
        go_on()
        await reshaping
        await page.shows("#health", "healthy")
        assert not [entry for entry in await page.log() if entry["source"] == "javascript"]


async def test_keys_stay_text_and_can_be_browsed(grid, page):
    for key in [*HOSTILE_KEYS, *(f"logs/{n:02}" for n in range(30))]:
        await grid.client.put(key, payload(3))
    await page.open(await grid.client.dashboard_link())
    await page.shows("#objects", "logs/00")
    assert (await page.texts(".key"))[:2] == HOSTILE_KEYS
    assert await page.run("return document.querySelectorAll('main script, main img').length") == 0
    await page.run("document.getElementById('next').click()")
    await page.shows("#objects", "logs/29")


async def test_without_a_token_the_page_asks_for_one(grid, page):
    await page.open(f"{grid.url}/?token=wrong")
    await page.shows("#trouble", "not valid")
    assert not await page.texts("#matrix td")
    await page.run(
        "document.getElementById('token').value = arguments[0];"
        "document.getElementById('sign-in').requestSubmit()",
        TOKEN,
    )
    await page.shows("#health", "healthy")
    await page.open(grid.url)  # The tab remembers.
    await page.shows("#health", "healthy")


async def test_a_link_opens_nothing_but_the_dashboard_and_expires(grid, monkeypatch):
    link = await grid.client.dashboard_link()
    monkeypatch.setattr(signer, "TICKET_LIFETIME_S", -2)
    expired = await grid.client.dashboard_link()
    async with aiohttp.ClientSession() as http:
        for url, status in ((link, 200), (expired, 401), (grid.url, 401)):
            async with http.get(url) as response:
                assert response.status == status
    async with Client(grid.url, link.partition("token=")[2]) as viewer:
        with pytest.raises(AccessDenied, match="READ"):
            await viewer.get("anything")
