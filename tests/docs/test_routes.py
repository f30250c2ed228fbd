"""docs/routes.md is what the code generates, and lists exactly what the servers answer."""

import re
from unittest.mock import MagicMock

import pytest

from decastore_coordinator.service import coordinator_routes
from decastore_node.service import NodeService
from tools.routes import PAGE, find_routes, render

DASHBOARD = {("GET", "/"), ("GET", "/dashboard.json")}


def served(server):
    if server == "coordinator":
        return set(coordinator_routes(MagicMock(), MagicMock())) - DASHBOARD
    return set(NodeService(MagicMock(), MagicMock(), MagicMock()).routes())


def test_the_page_is_up_to_date():
    assert PAGE.read_text("utf-8") == render(), "Run: make routes"


@pytest.mark.parametrize("server", ["coordinator", "node"])
def test_the_page_lists_exactly_the_routes_that_are_served(server):
    page = PAGE.read_text("utf-8")
    section = page.partition(f"## On a {server}\n")[2].partition("\n## ")[0]
    listed = {("POST", path) for path in re.findall(r"^\| `(/\S+)`", section, re.MULTILINE)}
    listed.update(re.findall(r"^\| `(GET) (/\S+)`", page, re.MULTILINE))
    assert listed == served(server)


def test_every_route_says_what_it_does():
    assert [route.path for route in find_routes() if not route.description] == []
