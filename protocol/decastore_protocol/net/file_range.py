"""Part of a reply that the kernel sends from a file's cached pages, without copying them."""

import os
from dataclasses import dataclass


class OpenFile:
    """A descriptor of its own for a file, which lasts until `close` or its last reference."""

    descriptor = -1

    def __init__(self, descriptor: int) -> None:
        self.descriptor = os.dup(descriptor)

    def close(self) -> None:
        descriptor, self.descriptor = self.descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)

    __del__ = close


@dataclass(frozen=True)
class FileRange:
    """Its bytes should be in the page cache, since they are sent from the event loop."""

    file: OpenFile
    offset: int
    size_bytes: int

    def __len__(self) -> int:
        return self.size_bytes

    def send_to(self, descriptor: int, sent_bytes: int) -> int:
        """Sends some of what follows the first `sent_bytes`, and returns the new total."""
        count = os.sendfile(
            descriptor, self.file.descriptor, self.offset + sent_bytes, self.size_bytes - sent_bytes
        )
        if not count:
            raise _shrunk()
        return sent_bytes + count

    def read(self) -> bytes:
        data = os.pread(self.file.descriptor, self.size_bytes, self.offset)
        if len(data) < self.size_bytes:
            raise _shrunk()
        return data


def _shrunk() -> OSError:
    return OSError(0, "The file is shorter than was expected")
