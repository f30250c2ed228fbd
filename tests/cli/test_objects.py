"""put, get, ls, stat and rm, as a user types them."""

import json
import os
import signal
import subprocess
from contextlib import ExitStack
from functools import partial

import pytest

from decastore import BlockingClient
from tests.support.grid import payload
from tests.support.processes import COMMAND, wait_until

DATA = payload(300_000)


@pytest.fixture(scope="module")
def client(store):
    with BlockingClient.from_config(store.config) as client:
        client.put("sample", DATA)
        yield client


def tree(root):
    return {p.relative_to(root).as_posix(): p.read_bytes() for p in root.rglob("*") if p.is_file()}


def test_a_file_goes_in_and_out_under_its_own_name(store, tmp_path):
    (tmp_path / "in.bin").write_bytes(DATA)
    stored = store.json("put", tmp_path / "in.bin", "--meta", "by=a=b", "--bucket", "own")
    assert (stored["key"], stored["size"], stored["degraded"]) == ("in.bin", len(DATA), False)
    info = store.json("stat", "in.bin", "--bucket", "own")
    assert (info["profile"], info["metadata"]) == ("12,10x12,10", {"by": "a=b"})
    (tmp_path / "out").mkdir()
    store.run("get", "in.bin", "--bucket", "own", cwd=tmp_path / "out")
    assert tree(tmp_path / "out") == {"in.bin": DATA}
    store.run("rm", "in.bin", "--bucket", "own")
    assert store.json("rm", "in.bin", "--bucket", "own", exits=3)["error"] == "not-found"
    assert store.json("ls", "--bucket", "own") == {"objects": []}


@pytest.mark.parametrize(
    ("span", "expected"),
    [("5-5", DATA[5:6]), ("2999-999999", DATA[2999:]), ("100-", DATA[100:]), ("-7", DATA[-7:])],
    ids=range(4),
)
def test_ranges_are_inclusive(store, client, span, expected):
    assert store.get("sample", f"--range={span}") == expected


@pytest.mark.parametrize(
    ("arguments", "exits", "cause"),
    [
        (["get", "sample", "out", "--range", "9-2"], 2, "not a range"),
        (["get", "sample", "out", "--range", "300000-"], 2, "no byte 300000"),
        (["get", "sample", "-"], 2, "share stdout"),
        (["get", "absent", "out"], 3, "no object"),
        (["get", "sample", "no/folder/out"], 3, "no/folder/out"),
        (["get", "sample", "/dev/full"], 1, "No space left"),
        (["put", "absent"], 3, "absent: No such file"),
        (["put", "."], 2, "-r"),
        (["put", "-"], 2, "needs a key"),
        (["put", "-", "k" * 1025], 2, "1024 bytes"),
        (["rm", "-r", ""], 2, "--all"),
        (["repair", "--rate", "fast"], 2, "not a size"),
        (["repair", "--node", "red-9"], 3, "no node"),
        (["stauts"], 2, "Did you mean status"),
    ],
)
def test_mistakes_are_named_and_leave_nothing(store, client, tmp_path, arguments, exits, cause):
    assert cause in store.json(*arguments, exits=exits, cwd=tmp_path, input=b"")["message"]
    assert not os.listdir(tmp_path)


def test_a_folder_goes_in_and_out(store, tmp_path):
    files = {"a": b"", "deep/er/b": DATA, "\N{LATIN SMALL LETTER E WITH ACUTE} c": b"c"}
    for name, data in files.items():
        (tmp_path / "photos" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "photos" / name).write_bytes(data)
    os.mkfifo(tmp_path / "photos" / "pipe")
    assert store.json("put", "-r", tmp_path / "photos")["count"] == 3
    store.put("photos-old", b"kept")
    store.run("get", "-r", "photos", tmp_path / "copy")
    assert tree(tmp_path / "copy") == files
    assert store.json("rm", "-r", "photos")["count"] == 3
    assert [found["key"] for found in store.json("ls", "photos")["objects"]] == ["photos-old"]


def test_no_key_leads_out_of_the_target_folder(store, client, tmp_path):
    good = ["a", "a+b", "a%2Fb", "\u00e9", "e\u0301"]
    bad = ["a/", "a//b", "a/b", "/a", "..", "../escaped", "link/escaped", "nul\0"]
    for key in good + bad:
        client.put(key, key.encode(), bucket="paths")
    (tmp_path / "target").mkdir()
    (tmp_path / "target" / "link").symlink_to(tmp_path)
    (tmp_path / "target" / "a").touch()
    done = store.json("get", "-r", "", tmp_path / "target", "--bucket", "paths", exits=1)
    assert sorted(failure["key"] for failure in done["failed"]) == sorted(bad)
    assert tree(tmp_path) == {f"target/{key}": key.encode() for key in good}


def test_keys_cannot_drive_the_terminal(store, client):
    key = "\x1b]0;title\x07\x9b31m\r\n[bold]"
    client.put(key, b"x", bucket="odd", metadata={key: key})
    for arguments, exits in ((["ls"], 0), (["stat", key], 0), (["stat", key + "!"], 3)):
        done = store.run(*arguments, "--bucket", "odd", exits=exits)
        shown = done.stdout.decode() + done.stderr
        assert r"\x1b]0;title\x07\x9b31m\r\n[bold]" in shown
    assert (
        json.loads(store.run("ls", "--bucket", "odd", "--json").stdout)["objects"][0]["key"] == key
    )


def test_a_closed_pipe_ends_a_get_quietly(store, client):
    with store.spawn("get", "sample", "-", stdout=subprocess.PIPE) as get:
        get.stdout.read(1)
        get.stdout.close()
        assert (get.stderr.read(), get.wait()) == (b"", 128 + signal.SIGPIPE)


@pytest.mark.parametrize("arguments", [["status"], ["ls"], ["code", "partitions"], ["--help"]])
def test_every_kind_of_output_ends_quietly_when_its_reader_has_gone(store, client, arguments):
    reading, writing = os.pipe()
    os.close(reading)
    with store.spawn(*arguments, stdout=writing) as command:
        os.close(writing)
        assert (command.stderr.read(), command.wait()) == (b"", 128 + signal.SIGPIPE)


@pytest.mark.parametrize(
    ("line", "exits"),
    [
        ("ls <&-", 0),
        ("status <&- >&- 2>&-", 0),
        ("put file closed >&-", 0),
        ("stat absent 2>&-", 3),
        ("put - sample <&-", 1),
        ("get sample - >&-", 1),
    ],
)
def test_standard_streams_may_be_closed(store, client, tmp_path, line, exits):
    (tmp_path / "file").write_bytes(b"x")
    shell = ["sh", "-c", f'exec "$@" {line}', "sh", *COMMAND, "--config", store.config]
    done = subprocess.run(shell, cwd=tmp_path, capture_output=True)
    assert (done.returncode, b"Traceback" in done.stderr) == (exits, False)
    assert client.stat("sample").size == len(DATA)


def test_a_folder_put_accounts_for_all_that_it_leaves_out(store, tmp_path):
    (tmp_path / "empty").mkdir()
    (tmp_path / "good").write_bytes(b"x")
    (tmp_path / os.fsdecode(b"bad\xff")).write_bytes(b"x")
    (tmp_path / "linked").symlink_to(tmp_path)
    (tmp_path / "broken").symlink_to("nowhere")
    os.mkfifo(tmp_path / "pipe")
    done = store.json("put", "-r", tmp_path, "mixed", exits=1)
    assert (done["count"], done["failed_count"]) == (1, 1)
    assert {each["key"]: each["reason"] for each in done["skipped"]} == {
        "mixed/broken": "it is a broken link",
        "mixed/empty": "it is an empty folder",
        "mixed/linked": "it is a link to a folder",
        "mixed/pipe": "it is not a regular file, nor a link to one",
    }
    store.run("put", "-r", tmp_path, "--bucket", "no good", exits=2)


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGQUIT])
def test_a_get_that_is_hung_up_on_leaves_no_file(store, client, tmp_path, number):
    names = {node["name"] for node in store.started["nodes"]}
    nodes = [pid for name, pid in store.started["processes"].items() if name in names]
    default = partial(signal.signal, number, signal.SIG_DFL)
    with ExitStack() as paused:
        for pid in nodes:
            os.kill(pid, signal.SIGSTOP)
            paused.callback(os.kill, pid, signal.SIGCONT)
        with store.spawn("get", "sample", tmp_path / "out", preexec_fn=default) as get:
            wait_until(lambda: os.listdir(tmp_path))
            get.send_signal(number)
            assert (get.stderr.read(), get.wait()) == (b"Interrupted.\n", 130)
    assert not os.listdir(tmp_path)
    wait_until(lambda: store.json("status")["health"] == "healthy")


def test_an_ignored_hangup_stays_ignored(store):
    nohup = partial(signal.signal, signal.SIGHUP, signal.SIG_IGN)
    with store.spawn("put", "-", "nohup", stdin=subprocess.PIPE, preexec_fn=nohup) as put:
        put.stdin.write(DATA)  # More than a pipe holds, so the put has begun when this returns.
        put.send_signal(signal.SIGHUP)
        put.stdin.close()
        assert put.wait() == 0


def test_a_full_stdout_is_told_plainly(store, client):
    with open("/dev/full", "wb") as full, store.spawn("ls", stdout=full) as ls:
        assert ls.stderr.read().decode().startswith("No space left on device.")
        assert ls.wait() == 1


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_put_commits_nothing(store, number):
    before = store.bytes_on_nodes()
    with store.spawn("put", "-", "cut", stdin=subprocess.PIPE) as put:
        put.stdin.write(bytes(30_000_000))
        wait_until(lambda: store.bytes_on_nodes() > before + 30_000_000)
        put.send_signal(number)
        assert (put.stderr.read(), put.wait()) == (b"Interrupted.\n", 130)
    store.run("stat", "cut", exits=3)
