"""A store from `up --encrypt`, with this release's command and with the first release's."""

from tests.support.encryption import SECRET, secret_bytes
from tests.support.processes import Store
from tests.support.releases import unpack


def test_the_old_client_gets_no_ciphertext_and_puts_no_plaintext(tmp_path):
    new, data = Store(tmp_path / "store"), secret_bytes(100_000)
    old = Store(new.root, unpack("format-1", tmp_path / "old"))
    shape = ("--clusters=3", "--nodes=1", "--code=6,4x6,4")
    started = new.run("up", "--dir", new.root, "--detach", "--encrypt", *shape)
    try:
        assert "If the store key is lost" in started.stderr
        assert new.put(SECRET, data)["encrypted"]
        refused = old.run("get", SECRET, "-", exits=1)
        assert (refused.stdout, "is encrypted" in refused.stderr) == (b"", True)
        assert "cannot encrypt" in old.run("put", "-", SECRET, input=data, exits=1).stderr
        new.chaos("wipe", "red")
        assert old.json("repair")["chunks_rebuilt"]
        assert new.json("store-key", "rotate", tmp_path / "new.key")["rotations"] == 1
        assert new.get(SECRET) == data
    finally:
        new.down()
    files = (path for path in new.root.glob("nodes/**/*") if path.is_file())
    assert not any(SECRET.encode() in path.read_bytes() for path in files)
