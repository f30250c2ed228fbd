"""What holds for every command, with no store."""

import subprocess
import sys

import click
import pytest

from decastore_cli.main import decastore as root
from decastore_deploy.ports import free_ports
from tests.support.processes import answer, decastore


def leaves(group):
    for name in group.list_commands(None):
        command = group.get_command(None, name)
        yield from leaves(command) if isinstance(command, click.Group) else [command]


def imported_by(*arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "decastore_cli", *arguments],
        capture_output=True,
        text=True,
        check=True,
    )
    return {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


def test_every_command_takes_json_and_has_help():
    commands = list(leaves(root))
    assert len(commands) > 15
    for command in commands:
        assert command.help
        assert any("--json" in option.opts for option in command.params), command.help


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        ([], {"asyncio", "aiohttp", "numpy", "rich"}),
        (["ls"], {"aiohttp", "numpy", "rich"}),
        (["node"], {"aiohttp", "numpy", "rich"}),
    ],
)
def test_commands_import_only_what_they_use(arguments, unwanted):
    imported = imported_by(*arguments, "--help")
    assert "click" in imported
    assert not imported & unwanted


def test_with_no_settings_the_next_step_is_named():
    assert "decastore up" in decastore("ls", exits=2).stderr


def test_a_store_that_is_not_running_is_unreachable(tmp_path):
    config = tmp_path / "client.yaml"
    config.write_text(f"coordinators: 127.0.0.1:{free_ports(1)[0]}\ntoken: something\n")
    assert answer("--config", config, "status", exits=5)["error"] == "unreachable"


def test_code_color_gives_a_balanced_matrix():
    found = answer("code", "color", "--code", "9,6x9,6", "--colors", "3")
    assert (found["eta"], found["rho_max"]) == (9, 1)
    assert sorted(color for row in found["matrix"] for color in row) == sorted([0, 1, 2] * 3)


def test_a_code_without_double_diversity_is_refused_with_one_that_has_it(tmp_path):
    for command in (["code", "color"], ["up", "--dir", tmp_path / "store"]):
        assert "use the code" in decastore(*command, "--code", "20,19x20,19", exits=2).stderr
    assert not (tmp_path / "store").exists()
