"""The Compose generator. The drill, `make drill`, tests the containers themselves."""

import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from decastore_deploy.compose.file import ComposeFile
from decastore_deploy.shape import Shape
from tests.support.processes import decastore

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("name", "flags"), [("compose.yaml", []), ("deploy/compose.ha.yaml", ["--ha"])]
)
def test_the_committed_files_are_what_the_generator_writes(tmp_path, name, flags):
    (tmp_path / "deploy").mkdir()
    decastore("deploy", "compose", *flags, "-o", name, cwd=tmp_path)
    assert (tmp_path / name).read_text() == (ROOT / name).read_text()


@pytest.mark.parametrize(
    ("flags", "nodes"),
    [
        ([], 12),
        (["--nodes", "9"], 36),
        (["--ha"], 12),
        (["--ha", "--survive", "cluster+node"], 12),
        (["--clusters", "no,01,On", "--code", "9,6x9,6"], 9),
    ],
)
def test_compose_accepts_any_shape(tmp_path, flags, nodes):
    if not shutil.which("docker-compose"):
        pytest.skip("needs docker-compose")
    decastore("deploy", "compose", *flags, "-o", tmp_path / "compose.yaml", cwd=ROOT)
    resolved = subprocess.check_output(["docker-compose", "config"], cwd=tmp_path)
    services = yaml.safe_load(resolved)["services"]
    assert [s["build"]["context"] for s in services.values() if "build" in s] == [str(ROOT)]
    storage = [s for s in services.values() if s["command"][0] == "node"]
    assert len({node["volumes"][0]["source"] for node in storage}) == nodes
    ports = [port for service in services.values() for port in service.get("ports", [])]
    assert {port["host_ip"] for port in ports} == {"127.0.0.1"}
    assert len({port["published"] for port in ports}) == len(ports) > nodes
    assert not any("user" in service for service in services.values())  # The client is not listed.
    assert all("healthcheck" in service for service in services.values() if "restart" in service)


def test_a_file_written_over_another_keeps_its_ports_volumes_and_etcd(tmp_path):
    def write(clusters):
        flags = ("--ha", "--port=9000", "--clusters", clusters, "-o", "compose.yaml")
        said = decastore("deploy", "compose", *flags, cwd=tmp_path).stdout.decode()
        return yaml.safe_load((tmp_path / "compose.yaml").read_text())["services"], said

    def kept(services, names):
        return [(services[name].get("ports"), services[name]["volumes"]) for name in names]

    four, _ = write("4")
    five, said = write("5")
    assert "reshape --clusters red,green,blue,yellow,purple" in said
    assert kept(five, four) == kept(four, four)
    assert five["etcd-red"] == four["etcd-red"]
    assert five["purple-1"]["ports"] == ["127.0.0.1:9018:7400"]

    rest, said = write("green,blue,yellow,purple")
    assert "give up red" in said
    assert rest.keys() - five.keys() == {"etcd-yellow", "replace-etcd-member"}
    assert kept(rest, rest.keys() & five) == kept(five, rest.keys() & five)
    assert "--initial-cluster-state=existing" in rest["etcd-yellow"]["command"]
    assert write("green,blue,yellow,purple")[0] == rest
    assert "replace-etcd-member" not in write("a,b,c")[0]  # That can only be another store.


def test_the_drills_file_differs_only_in_when_its_health_checks_run():
    files = (ComposeFile(Shape(ha=True), paced_health_checks=paced) for paced in (False, True))
    usual, drilled = (yaml.safe_load(file.text())["services"] for file in files)
    for name, service in usual.items():
        if check := service.pop("healthcheck", None):
            command = check["test"][1:]
            assert drilled[name].pop("healthcheck")["test"][-len(command) :] == command
    assert drilled == usual


def test_a_cluster_that_cannot_name_a_host_is_refused():
    assert "host name" in decastore("deploy", "compose", "--clusters", "a.b,c,d,e", exits=2).stderr
