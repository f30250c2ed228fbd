"""Grants, and the files that secrets rest in."""

import pytest

from decastore_protocol.config.secret_files import ensure_secret, read_secret
from decastore_protocol.errors import AccessDenied, SettingsError
from decastore_protocol.grants import Grant, NodeSecret, Operation

SECRET = NodeSecret("one secret")
GRANT = Grant(Operation.READ | Operation.CHECK, "a" * 32, 1000)
TOKEN = SECRET.sign("store", GRANT)


def test_a_grant_is_good_for_its_operations_and_its_object():
    assert SECRET.verify("store", TOKEN, Operation.CHECK, 1000) == GRANT
    GRANT.require_version("a" * 32)
    with pytest.raises(AccessDenied, match="another object"):
        GRANT.require_version("b" * 32)


@pytest.mark.parametrize(
    ("secret", "store", "operation", "now"),
    [
        (NodeSecret("another secret"), "store", Operation.READ, 0),
        (SECRET, "another store", Operation.READ, 0),
        (SECRET, "store", Operation.WRITE, 0),
        (SECRET, "store", Operation.READ, 1001),
    ],
)
def test_a_grant_is_good_for_nothing_else(secret, store, operation, now):
    with pytest.raises(AccessDenied):
        secret.verify(store, TOKEN, operation, now)


def test_no_character_of_a_grant_can_change():
    changed = [
        TOKEN[:n] + new + TOKEN[n + 1 :] for n in range(len(TOKEN)) for new in "7.\xe9\udc80"
    ]
    for token in {"", *changed} - {TOKEN}:
        with pytest.raises(AccessDenied):
            SECRET.verify("store", token, Operation.READ, 0)


def test_a_secret_is_made_once_for_its_owner_alone(tmp_path):
    path = tmp_path / "new" / "secret"
    assert ensure_secret(path) == ensure_secret(path) != ensure_secret(tmp_path / "other")
    assert path.stat().st_mode & 0o777 == 0o600
    path.write_text("short\n")
    with pytest.raises(SettingsError, match="at least 16"):
        read_secret(path)
