"""Formats a node's disk before its first start, and never again. A node's unit runs this.

A disk that failed to mount looks like a new one, so the difference is kept elsewhere: in a marker
file on the host's own file system. The marker is durable before the disk is touched, and is taken
back only if formatting fails. So a node that has ever served has a marker, and since the node
itself is never given `--init`, it then refuses an empty folder.

The folder is never created here, and formatting needs the right to write in it. A bare mount point
belongs to root, so it is not formatted even on the first start.
"""

import sys
from pathlib import Path

from decastore_node.disk import Disk
from decastore_node.folder import DataFolder
from decastore_node.identity import IDENTITY_FILE
from decastore_node.settings import NodeSettings
from decastore_protocol.config.secret_files import write_private
from decastore_protocol.config.settings_file import load_settings
from decastore_protocol.errors import DecastoreError, SettingsError


def format_once(settings: NodeSettings, marker: Path) -> None:
    """Raises SettingsError or OSError if the disk is left without a node's identity."""
    is_formatted = (settings.data / IDENTITY_FILE).exists()
    if marker.exists():
        if not is_formatted:
            raise SettingsError(
                f"{settings.data} was formatted before, and is blank now. Mount its disk. "
                f"If this is a new disk in its place, remove {marker} and start the node again."
            )
        return
    write_private(marker, "Remove this file to have the node format a blank disk when it starts.\n")
    if is_formatted:
        return
    try:
        disk = Disk(settings.data)
        with disk.exclusive():
            DataFolder(disk, name=settings.name, cluster=settings.cluster, init=True)
    except (DecastoreError, OSError):
        if not (settings.data / IDENTITY_FILE).exists():
            marker.unlink()
        raise


def main(settings_file: str, marker: str) -> None:
    try:
        format_once(load_settings(NodeSettings, Path(settings_file)), Path(marker))
    except DecastoreError as error:
        sys.exit(str(error))
    except OSError as error:
        sys.exit(
            f"Cannot use {error.filename}: {error.strerror}. Mount the node's disk, give it to "
            "the user decastore, and start the node again."
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
