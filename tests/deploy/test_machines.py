"""`decastore deploy machines`: the inventory, the folders, and a second run."""

import json
import shutil
import ssl
import stat
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import pytest

from decastore.backend import ClientSettings
from decastore_coordinator.settings import CoordinatorSettings
from decastore_deploy.machines.first_start import format_once
from decastore_deploy.machines.writing import write_machines
from decastore_gateway.settings import GatewaySettings
from decastore_node.settings import NodeSettings
from decastore_protocol.config.settings_file import load_settings
from decastore_protocol.errors import SettingsError, UnknownFormat

INVENTORY = """\
disks: [/srv/a, /srv/b]
clusters:
  north:
    n1: north.example
    n2: 10.0.1.2
  south:
    s1:
      address: 2001:db8::1
      aliases: [store.example]
      disks: [/srv/c]
  east:
    e1.example:
  west:
    w1: 10.0.4.1
"""
HOSTS = ("n1", "n2", "s1", "e1.example", "w1")
NOW = datetime.now(UTC)


class Folder:
    def __init__(self, parent):
        self.inventory, self.root = parent / "inventory.yaml", parent / "out"

    def write(self, text=INVENTORY, now=NOW, **options):
        self.inventory.write_text(text)
        return write_machines(self.inventory, self.root, now, **options)

    def etc(self, host):
        return self.root / "hosts" / host / "etc/decastore"

    def files(self):
        paths = (path for path in self.root.rglob("*") if path.is_file())
        return {str(path.relative_to(self.root)): path.read_bytes() for path in paths}

    def node(self, host, number):
        return load_settings(NodeSettings, self.etc(host) / f"{host}-{number}.yaml")

    def coordinator(self, host):
        return load_settings(CoordinatorSettings, self.etc(host) / "coordinator.yaml")

    def holders(self, secret):
        """The hosts with this secret anywhere in their folders."""
        wanted = (self.root / "secrets" / secret).read_bytes().strip()
        names = (name for name, content in self.files().items() if wanted in content)
        return {name.split("/")[1] for name in names if name.startswith("hosts/")}

    def refuses(self, text, message):
        before = self.files()
        with pytest.raises(SettingsError, match=message):
            self.write(text)
        assert self.files() == before

    def handshake(self, host, name):
        """Verifies the host's certificate for `name` as Python 3.13 does."""
        client = ssl.create_default_context(cafile=self.root / "client/ca.pem")
        client.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        client.hostname_checks_common_name = False
        server = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        server.load_cert_chain(self.etc(host) / "server.pem", self.etc(host) / "server.key")
        up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
        calling = client.wrap_bio(down, up, server_hostname=name)
        for side in (calling, server.wrap_bio(up, down, server_side=True)):
            with pytest.raises(ssl.SSLWantReadError):
                side.do_handshake()
        calling.do_handshake()
        return calling.getpeercert()


@pytest.fixture
def out(tmp_path):
    return Folder(tmp_path)


def changed(outcome):
    return {change.path for change in outcome.changes}


def test_each_program_reads_its_settings(out):
    outcome = out.write()
    assert {host.name: host.roles for host in outcome.hosts} == {
        "n1": ("coordinator", "worker", "gateway"),
        "n2": (),
        "s1": ("worker",),
        "e1.example": ("worker",),
        "w1": ("worker",),
    }
    assert out.coordinator("n1").clusters == ("north", "south", "east", "west")
    node = out.node("n2", 2)
    assert (node.cluster, str(node.data), node.init) == ("north", "/srv/b", False)
    assert (node.advertise, node.port) == ("https://10.0.1.2:7402", 7402)
    assert node.coordinators == ("https://north.example:7400",)
    node = out.node("s1", 1)
    assert (node.host, node.advertise) == ("::", "https://[2001:db8::1]:7401")
    assert load_settings(ClientSettings, out.etc("w1") / "client.yaml").cluster == "west"
    assert load_settings(GatewaySettings, out.etc("n1") / "s3.yaml").cluster == "north"
    client = load_settings(ClientSettings, out.root / "client/client.yaml")
    assert (client.cluster, client.s3_url) == (None, "https://north.example:7399")
    assert client.credential() == out.coordinator("n1").admin_token_file.read_text().strip()


def test_a_host_gets_only_the_secrets_that_it_needs(out):
    text = INVENTORY + "    idle: {disks: []}\n    helper: {disks: []}\nworker: {hosts: helper}\n"
    out.write(text)
    assert out.holders("ca.key") == set()
    assert out.holders("node.secret") == set(HOSTS)
    assert out.holders("admin.token") == {"n1", "helper"}
    assert {p.name for p in out.etc("helper").iterdir()} == {"admin.token", "ca.pem", "client.yaml"}
    assert not (out.root / "hosts/idle").exists()
    assert len({(out.etc(host) / "server.key").read_text() for host in HOSTS}) == len(HOSTS)


def test_secrets_are_private_and_become_so_again(out):
    out.write()
    (out.etc("n2") / "node.secret").chmod(0o644)
    out.write()
    secret = [name for name in out.files() if name.endswith((".key", ".secret", ".token"))]
    assert {stat.S_IMODE((out.root / name).stat().st_mode) for name in secret} == {0o600}
    assert stat.S_IMODE(out.root.stat().st_mode) == 0o700


def test_strict_verification_accepts_a_host_for_its_names_alone(out):
    out.write(INVENTORY + "gateway: {hosts: w1, domains: s3.example.org}\n")
    for host, name in (
        ("n1", "north.example"),
        ("n2", "10.0.1.2"),
        ("s1", "2001:db8::1"),
        ("s1", "store.example"),
        ("e1.example", "e1.example"),
        ("w1", "photos.s3.example.org"),
    ):
        assert out.handshake(host, name)["subject"] == ((("commonName", host),),)
    with pytest.raises(ssl.SSLCertVerificationError, match="mismatch"):
        out.handshake("n2", "north.example")


def test_several_coordinators_share_etcd_and_its_password_goes_to_them_alone(out, tmp_path):
    (tmp_path / "password").write_text("of etcd\n")
    members = "[https://north.example:2379, https://10.0.4.1:2379]"
    out.write(INVENTORY + f"coordinator:\n  etcd: {members}\n  etcd_password_file: password\n")
    west = out.coordinator("w1")
    assert west.etcd == ("https://10.0.4.1:2379", "https://north.example:2379")
    assert west.etcd_password_file.read_text() == "of etcd\n"
    assert stat.S_IMODE(west.etcd_password_file.stat().st_mode) == 0o600
    assert not (out.etc("n2") / "etcd.password").exists()
    urls = out.node("w1", 1).coordinators
    assert (len(urls), urls[0]) == (4, "https://10.0.4.1:7400")


def test_the_shape_and_a_roles_settings_reach_their_programs(out):
    text = "disks: /a, /b, /c\nclusters: {no: {a: }, 01: {b: }, c: {c: }, d: {d: }}\n"
    text += "survive: cluster+node\nworker: {minimize: crossing}\n"
    out.write(text + "coordinator: {hosts: [b, c], postgres: 'postgresql://me@db/store'}\n")
    settings = out.coordinator("c")
    assert settings.clusters == ("no", "01", "c", "d")
    assert (settings.survive, settings.nodes) == ("cluster+node", (3, 3, 3, 3))
    assert settings.postgres.database == "store"
    assert load_settings(ClientSettings, out.etc("a") / "client.yaml").minimize == "crossing"


def test_a_second_run_changes_nothing(out):
    out.write()
    before = out.files()
    outcome = out.write(now=NOW + timedelta(days=600))
    assert (outcome.changes, outcome.update, outcome.notes) == ((), (), ())
    assert out.files() == before


def test_a_host_added_at_the_top_moves_nothing(out):
    out.write()
    outcome = out.write(INVENTORY.replace("    n1:", "    n0: 10.0.1.9\n    n1:"))
    assert outcome.update == ("n0",)
    assert all(path.startswith("hosts/n0/") for path in changed(outcome))
    assert "n0-1 and n0-2, run: decastore rebalance" in outcome.notes[0]
    assert out.handshake("n0", "10.0.1.9")


def test_a_node_keeps_its_name_and_port_and_a_former_one_is_not_reused(out):
    out.write()
    outcome = out.write(INVENTORY.replace("[/srv/c]", "[/srv/d]"))
    assert "decastore drain s1-1" in outcome.notes[0]
    assert (str(out.node("s1", 2).data), out.node("s1", 2).port) == ("/srv/d", 7402)
    out.write(INVENTORY.replace("[/srv/c]", "[/srv/e, /srv/d, /srv/c]"))
    nodes = [out.node("s1", number) for number in (1, 2, 3)]
    assert [(n.data.name, n.port) for n in nodes] == [("c", 7401), ("d", 7402), ("e", 7403)]


def test_a_renamed_host_keeps_its_nodes(out):
    out.write()
    outcome = out.write(INVENTORY.replace("n2:", "other:"))
    assert {host.name: host.nodes for host in outcome.hosts}["other"] == ("n2-1", "n2-2")
    assert outcome.notes == ()


def test_a_certificate_is_renewed_for_a_new_name_or_near_its_expiry(out):
    out.write(now=NOW - timedelta(days=700))
    outcome = out.write(INVENTORY.replace("store.", "other."), now=NOW - timedelta(days=100))
    assert changed(outcome) == {f"hosts/s1/etc/decastore/server.{end}" for end in ("pem", "key")}
    outcome = out.write(INVENTORY.replace("store.", "other."))
    assert set(outcome.update) == set(HOSTS) - {"s1"}
    assert {path.rpartition("/")[2] for path in changed(outcome)} == {"server.pem", "server.key"}


def test_an_old_authority_is_extended_and_what_it_issued_stays_valid(out):
    out.write(now=NOW - timedelta(days=18 * 365))
    out.write(now=NOW - timedelta(days=500))
    outcome = out.write()
    assert {path.rpartition("/")[2] for path in changed(outcome)} == {"ca.pem"}
    assert out.handshake("n1", "north.example")


def test_a_new_shape_is_left_to_a_reshape(out):
    out.write()
    outcome = out.write(INVENTORY + "  center:\n    c1: 10.0.5.1\nspread: yes\n")
    assert outcome.update == ("c1",)
    assert "reshape --clusters north,south,east,west,center --spread" in outcome.notes[0]
    assert out.coordinator("n1").clusters == ("north", "south", "east", "west")


def test_what_is_edited_or_no_longer_needed_is_set_aside(out):
    out.write()
    with open(out.etc("n2") / "n2-1.yaml", "a") as file:
        file.write("advertise_external: https://edited.example:1\n")
    (out.etc("n2") / "mine").write_text("not generated")
    before = out.files()
    outcome = out.write(INVENTORY + "worker: {hosts: [n1]}\n")
    assert out.holders("admin.token") == {"n1"}
    assert "disable --now decastore-worker" in outcome.notes[0]
    assert "On e1.example, s1 and w1, remove /etc/decastore/admin.token" in outcome.notes[1]
    moved, after = {c.path: c.set_aside for c in outcome.changes if c.set_aside}, out.files()
    assert {"hosts/n2/etc/decastore/n2-1.yaml", "hosts/w1/etc/decastore/admin.token"} <= set(moved)
    assert all(after[new] == before[old] for old, new in moved.items())
    assert set(before) - set(moved) <= set(after)


@pytest.mark.parametrize("name", ["n2", "renamed"])
def test_a_disk_cannot_move_to_another_cluster(out, name):
    out.write()
    without = INVENTORY.replace("    n2: 10.0.1.2\n", "")
    moved = without + f"    {name}: 10.0.1.2\n"
    out.refuses(moved, "line 14: /srv/a on .* is node n2-1 of cluster north")
    out.write(without)
    assert not {"n2-1", "n2-2"} & set(out.write(moved).hosts[-1].nodes)


def test_the_catalog_moves_only_when_told_to(out):
    out.write()
    without = INVENTORY.replace("    n1: north.example\n", "")
    out.refuses(without, "the coordinator's host n1 is gone")
    outcome = out.write(without + "coordinator: {hosts: w1}\n")
    assert "The catalog moves from n1 to w1" in outcome.notes[0]
    assert outcome.update[0] == "w1"


@pytest.mark.parametrize("name", ["node.secret", "admin.token", "ca.key", "ca.pem"])
def test_a_lost_secret_is_not_made_again(out, name):
    out.write()
    (out.root / "secrets" / name).unlink()
    out.refuses(INVENTORY, f"{name} is missing")


def test_a_secret_and_the_authority_can_be_replaced_on_purpose(out):
    out.write()
    (out.root / "secrets/node.secret").write_text("another secret, long enough\n")
    assert "node.secret is not the one of the last run" in out.write().notes[0]
    assert out.holders("node.secret") == set(HOSTS)
    shutil.copy(out.etc("n1") / "server.key", out.root / "secrets/ca.key")
    out.refuses(INVENTORY, "is not the key of")
    assert set(out.write(new_authority=True).update) == set(HOSTS)
    assert out.handshake("w1", "10.0.4.1")


def test_a_first_run_takes_the_secrets_that_it_finds(out):
    (out.root / "secrets").mkdir(parents=True)
    (out.root / "secrets/node.secret").write_text("of a store set up by hand\n")
    out.write()
    assert out.node("w1", 1).secret_file.read_text() == "of a store set up by hand\n"


def test_a_lost_damaged_or_newer_record_is_refused(out):
    out.write()
    record = out.root / "deployment.json"
    record.write_text('{"format": 2}')
    with pytest.raises(UnknownFormat, match="Upgrade"):
        out.write()
    record.write_text("{")
    out.refuses(INVENTORY, "is damaged")
    record.unlink()
    out.refuses(INVENTORY, "has files but no deployment.json")


def test_a_dry_run_writes_nothing(out):
    assert set(out.write(dry_run=True).update) == set(HOSTS)
    assert not out.root.exists()


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        (INVENTORY, "", 1, "needs `clusters`"),
        (INVENTORY, "- a", 1, "name: value"),
        (INVENTORY, "clusters:\n  a: {h: {disks: /a}}", 1, "2 to 64 clusters, not 1"),
        ("disks: [/srv/a, /srv/b]\n", "", 2, "cluster north has no disk"),
        ("clusters:", "cluster:", 2, "Did you mean clusters"),
        ("    n2", "\tn2", 5, "tab"),
        ("n1: ", "n1:\N{NO-BREAK SPACE}", 4, "no-break space"),
        ("n2: 10", "N1: 10", 5, "line 4 has the name n1"),
        ("n2:", "../n2:", 5, "cannot name a host"),
        ("10.0.1.2", "NORTH.example.", 5, "line 4 has the address north.example"),
        ("10.0.1.2", "10.0.1.256", 5, "not the address"),
        ("10.0.1.2", "10.0.1.2:7400", 5, "no port"),
        ("10.0.1.2", "0.0.0.0", 5, "not the address"),
        ("  south:", "  North:", 6, "already on line 3"),
        ("address:", "adress:", 8, "Did you mean address"),
        ("      disks: [/srv/c]", "    disks: [/srv/c]", 10, "indentation"),
        ("/srv/c", "srv/c", 10, "absolute path"),
        ("/srv/c", "/srv/my disk", 10, "absolute path"),
        ("/srv/c", "/dev/sdb", 10, "is a device"),
        ("/srv/c", "/home/me", 10, "hide /home"),
        ("[/srv/c]", "\n      - /srv/c\n      - /srv/c/d", 12, "overlaps"),
        (None, "code: 12,12", 15, "12,12"),
        (None, "code: 12,11x12,11", 15, "cluster"),
        (None, "survive: all", 15, "not one of"),
        (None, "format: 2", 15, "Upgrade"),
        (None, "disks: /x", 15, "already set on line 1"),
        (None, "worker:\n  hosts: [n9]", 16, "no cluster has a host 'n9'"),
        (None, "gateway:\n  port: 80", 16, "follows from the rest"),
        (None, "gateway:\n  idle_timeout: soon", 16, "not a duration"),
        (None, "coordinator:\n  hosts: []", 15, "needs a coordinator"),
        (None, "coordinator:\n  hosts: n1, w1", 15, "Set etcd or postgres"),
        (None, "coordinator:\n  etcd: e\n  postgres: postgres://a@b/c", 15, "both set"),
        (None, "coordinator:\n  postgres: postgres://a:secret@b/c", 16, "into a file"),
        (None, "coordinator:\n  etcd: e\n  etcd_ca_file: gone", 17, "Cannot read"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_bad_inventory_gets_its_file_line_and_cause(out, old, new, line, cause):
    with pytest.raises(SettingsError) as raised:
        out.write(INVENTORY.replace(old, new) if old else INVENTORY + new)
    assert str(raised.value).startswith(f"{out.inventory}, line {line}: ")
    assert cause in str(raised.value)
    assert not out.root.exists()


class TestFirstStart:
    @pytest.fixture
    def settings(self, tmp_path):
        flags = {"data": str(tmp_path / "disk"), "name": "a-1", "cluster": "a"}
        return load_settings(NodeSettings, None, flags | {"coordinators": "c", "secret_file": "s"})

    def test_a_disk_is_formatted_once(self, settings, tmp_path):
        settings.data.mkdir()
        identity, marker = settings.data / "identity.json", tmp_path / "formatted"
        format_once(settings, marker)
        first = identity.read_bytes()
        format_once(settings, marker)
        assert identity.read_bytes() == first
        settings.data.rename(tmp_path / "unmounted")
        settings.data.mkdir()
        with pytest.raises(SettingsError, match="Mount its disk"):
            format_once(settings, marker)
        assert list(settings.data.iterdir()) == []
        marker.unlink()
        format_once(settings, marker)
        assert identity.read_bytes() != first

    def test_a_failed_attempt_does_not_count(self, settings, tmp_path):
        with pytest.raises(FileNotFoundError):
            format_once(settings, tmp_path / "formatted")
        assert list(tmp_path.iterdir()) == []

    def test_a_reinstalled_host_learns_that_its_disk_is_formatted(self, settings, tmp_path):
        settings.data.mkdir()
        format_once(settings, tmp_path / "lost")
        format_once(settings, tmp_path / "formatted")
        assert (tmp_path / "formatted").exists()


def test_the_command_says_what_to_do_and_speaks_json(out):
    def run(*flags):
        arguments = ("deploy", "machines", out.inventory, "-o", out.root, *flags)
        command = [sys.executable, "-m", "decastore_cli", *arguments]
        return subprocess.run(command, capture_output=True, text=True)

    out.inventory.write_text(INVENTORY)
    assert "Hosts to set up: n1, n2, s1, e1.example, w1" in run().stdout
    out.inventory.write_text(INVENTORY + "    w2: 10.0.4.2\n")
    assert json.loads(run("--json", "--dry-run").stdout)["update"] == ["w2"]
    assert "Hosts to update: w2\n" in run().stdout
    out.inventory.write_text("clusters: [")
    failed = run("--json")
    assert (failed.returncode, json.loads(failed.stdout)["error"]) == (2, "settings")
