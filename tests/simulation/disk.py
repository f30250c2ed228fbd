"""A disk in memory that can fill up or fail, and at a power cut forgets what was not synced."""

import errno
import os
import sqlite3
from contextlib import closing, contextmanager
from pathlib import Path


class PowerCut(Exception):
    """Not an OSError, so no clean-up in the node runs after it."""


class Inode:
    def __init__(self):
        self.data = self.synced = b""
        self.open_errno = self.read_errno = 0
        """The error that opening or reading this one file gives, if any."""


class Folder:
    def __init__(self):
        self.entries, self.synced = {}, {}


class Platter:
    """What outlasts a process."""

    def __init__(self):
        self.top = Folder()
        self.full = False
        self.write_errno = 0
        """The error that every change gives, as on a disk that was remounted read-only."""

    def mend(self):
        """End every fault that an operator can end. Rot stays."""
        self.full, self.write_errno = False, 0
        for _, file in self.files():
            file.open_errno = file.read_errno = 0

    def files(self, folder=None, prefix=""):
        for name, entry in sorted((folder or self.top).entries.items()):
            if isinstance(entry, Folder):
                yield from self.files(entry, f"{prefix}{name}/")
            else:
                yield prefix + name, entry

    def lose_power(self, rng, folder=None):
        folder = folder or self.top
        names = sorted({*folder.entries, *folder.synced})
        fates = {name: rng.choice([folder.entries, folder.synced]).get(name) for name in names}
        folder.entries = {name: entry for name, entry in fates.items() if entry}
        folder.synced = dict(folder.entries)
        for entry in folder.entries.values():
            if isinstance(entry, Folder):
                self.lose_power(rng, entry)
            elif entry.data != entry.synced:
                entry.data = entry.synced = entry.data[: rng.randrange(len(entry.data) + 1)]


class SimulatedFile:
    def __init__(self, disk, inode):
        self._disk, self._inode = disk, inode

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        pass

    def size(self):
        return len(self._inode.data)

    def read(self, offset, size_bytes):
        _fail_with(self._inode.read_errno)
        return self._inode.data[offset : offset + size_bytes]

    def write(self, pieces):
        self._disk.step(needs_space=True)
        self._inode.data += b"".join(pieces)

    def sync(self):
        self._disk.step()
        self._inode.synced = self._inode.data

    def drop_from_cache(self):
        pass


class SimulatedDisk:
    """One process's view of a platter. It has the methods of the node's Disk."""

    root = Path("/simulated")

    def __init__(self, platter, on_fuse):
        self._platter, self._on_fuse = platter, on_fuse
        self.fuse = None
        """The power fails after this many more changes."""
        self.dead = False

    def step(self, needs_space=False):
        if self.fuse is not None and not self.dead:
            self.fuse -= 1
            if self.fuse < 0:
                self._on_fuse()
        if self.dead:
            raise PowerCut
        _fail_with(self._platter.write_errno)
        if needs_space and self._platter.full:
            _fail_with(errno.ENOSPC)

    def open(self, path, *, create=False):
        if create:
            self.step()
            folder, name = self._place(path)
            folder.entries[name] = Inode()
        inode = self._find(path)
        _fail_with(inode.open_errno)
        return SimulatedFile(self, inode)

    @contextmanager
    def database(self, path, *, create):
        """SQLite's journal makes a transaction atomic and durable, so it is one step here."""
        folder, name = self._place(path)
        inode = folder.entries.get(name, Inode()) if create else self._find(path)
        _fail_with(inode.open_errno or inode.read_errno)
        with closing(sqlite3.connect(":memory:")) as connection:
            if inode.data:
                connection.deserialize(inode.data)
            with connection:
                yield connection
            if connection.total_changes:
                self.step(needs_space=True)
                inode.data = inode.synced = connection.serialize()
                folder.entries[name] = folder.synced[name] = inode

    def names(self, folder):
        try:
            return sorted(self._find(folder).entries)
        except FileNotFoundError:
            return []

    def make_folder(self, folder):
        parent, name = self._place(folder)
        if name not in parent.entries:
            self.step(needs_space=True)
            parent.entries[name] = Folder()

    def sync_folder(self, folder):
        self.step()
        found = self._find(folder)
        found.synced = dict(found.entries)

    def rename(self, source, target):
        self.link(source, target)
        folder, name = self._place(source)
        del folder.entries[name]

    def link(self, source, target):
        self.step()
        folder, name = self._place(target)
        folder.entries[name] = self._find(source)

    def remove(self, path):
        self.step()
        folder, name = self._place(path)
        folder.entries.pop(name, None)

    def remove_folder(self, folder):
        _fail_with(errno.ENOTEMPTY if self._find(folder).entries else 0)
        self.remove(folder)

    def space(self):
        return 10**12, 10**12  # A disk that fills does so without warning.

    def _place(self, path):
        parent, _, name = path.rpartition("/")
        return self._find(parent), name

    def _find(self, path):
        if self.dead:
            raise PowerCut
        entry = self._platter.top
        for name in filter(None, path.split("/")):
            if (entry := entry.entries.get(name)) is None:
                raise FileNotFoundError(errno.ENOENT, path)
        return entry


def _fail_with(number):
    if number:
        raise OSError(number, os.strerror(number))
