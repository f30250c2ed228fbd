"""The seals and tombstones that the simulated disks really hold, as files or as rows of a table.

It shares only the code that parses one seal with the product.
"""

import sqlite3
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import lru_cache

from decastore_node.seal_files import ENVELOPE
from decastore_node.seal_table import TABLE_FILE, _inflate
from decastore_protocol.errors import CorruptData
from decastore_protocol.formats.records import Manifest, Seal
from tests.simulation.platters import files_of


@dataclass(frozen=True)
class StoredSeal:
    version: str
    deleted: bool
    manifest: Manifest | None
    """None if it is damaged."""


def seals_on(node):
    files = [(path, file) for path, file in node.platter.files() if path.startswith("seals/")]
    in_files = [_in_file(path.rpartition("/")[2], file.data) for path, file in files]
    return [*in_files, *_table_of(node).values()]


def seals_of(version, node):
    """A node can have a file and a row for one version, as when that has just been packed."""
    found = [_in_file(*file) for file in files_of(version, node.platter, "seals").items()]
    return [*found, row] if (row := _table_of(node).get(version)) else found


def seal_holders(version, nodes):
    """The nodes that have a seal or a tombstone of the version."""
    return [node for node in nodes if seals_of(version, node)]


def newest_seal(version, nodes):
    """The manifest of the highest generation in any intact seal of the version, or None."""
    manifests = filter(None, (seal.manifest for node in nodes for seal in seals_of(version, node)))
    return max(manifests, key=lambda manifest: manifest.generation, default=None)


def _in_file(name, data):
    return StoredSeal(name[:32], name.endswith(".deleted"), _parse(data))


def _table_of(node):
    file = node.platter.top.entries.get(TABLE_FILE)
    return _rows(file.data) if file and file.data else {}


@lru_cache(maxsize=64)
def _rows(data):
    """By version. Of a damaged table, those that can be read."""
    rows = {}
    # Where the file was cut short, SQLite reads rows of nothing but NULL. Those are no seals.
    query = (
        "SELECT hex(version), state IS 'deleted', CAST(record AS BLOB) FROM seals"
        " WHERE hex(version) || hex(state) || hex(pack) || hex(record) != ''"
    )
    with (
        closing(sqlite3.connect(":memory:")) as table,
        suppress(sqlite3.DatabaseError, UnicodeDecodeError),
    ):
        table.deserialize(data)
        for key, deleted, record in table.execute(query):
            rows[key.lower()] = StoredSeal(key.lower(), bool(deleted), _parse_row(record))
    return rows


@lru_cache(maxsize=512)
def _parse_row(record):
    return _parse(_inflate(record))


@lru_cache(maxsize=256)
def _parse(data):
    try:
        return ENVELOPE.unwrap(data, Seal).manifest
    except CorruptData:
        return None
