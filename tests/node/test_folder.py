"""A node's identity."""

import os

import pytest

from decastore_node.disk import Disk
from decastore_node.folder import DataFolder
from decastore_protocol.errors import SettingsError, UnknownFormat


def open_folder(root, name="red-1", cluster="red", init=False):
    return DataFolder(Disk(root), name=name, cluster=cluster, init=init)


def test_only_init_formats_and_only_an_empty_folder(tmp_path):
    with pytest.raises(SettingsError, match="--init"):
        open_folder(tmp_path)
    (tmp_path / "mine").touch()
    with pytest.raises(SettingsError, match="has files"):
        open_folder(tmp_path, init=True)
    assert os.listdir(tmp_path) == ["mine"]


def test_the_identity_stays_with_the_folder(tmp_path):
    identity = open_folder(tmp_path, init=True).identity
    assert open_folder(tmp_path, init=True).identity == identity
    assert open_folder(tmp_path, None, None).identity == identity
    with pytest.raises(SettingsError, match="cannot change clusters"):
        open_folder(tmp_path, cluster="blue")


@pytest.mark.parametrize(
    ("text", "error", "cause"),
    [('{"format": 9}', UnknownFormat, "version 9"), ("{", SettingsError, "damaged")],
)
def test_an_identity_that_cannot_be_read_is_left_alone(tmp_path, text, error, cause):
    (tmp_path / "identity.json").write_text(text)
    with pytest.raises(error, match=cause):
        open_folder(tmp_path, init=True)
    assert (tmp_path / "identity.json").read_text() == text


def test_one_process_serves_a_folder(tmp_path):
    with Disk(tmp_path).exclusive(), pytest.raises(BlockingIOError), Disk(tmp_path).exclusive():
        pass
