"""The client's methods that save the catalog and get it back."""

import os
from pathlib import Path

from decastore._session import Session
from decastore._upkeep import catalog
from decastore_protocol.reports import BackupInfo, RebuildReport


class Recovery:
    _session: Session

    async def backup_catalog(self, path: str | os.PathLike[str]) -> BackupInfo:
        """Write the catalog, as it is at one instant, to a file. The store goes on serving."""
        return await catalog.backup(self._session, Path(path))

    async def restore_catalog(
        self, path: str | os.PathLike[str], *, replace: bool = False
    ) -> BackupInfo:
        """Put a backup in place of the catalog. One that is in use needs `replace`."""
        return await catalog.restore(self._session, Path(path), replace=replace)

    async def rebuild_catalog(self, *, discard_unsealed: bool = False) -> RebuildReport:
        """Bring the catalog, be it empty or old, up to what the nodes hold."""
        return await catalog.rebuild(self._session, discard_unsealed=discard_unsealed)
