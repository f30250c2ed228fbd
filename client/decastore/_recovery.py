"""The client's methods that save the catalog and get it back."""

import os
from pathlib import Path

from decastore._maintenance import catalog
from decastore._session import Session
from decastore_protocol.api.recovery import RETIRE_NODE, RebuildResult, RestoreResult, RetireNode
from decastore_protocol.api.reports import BackupInfo
from decastore_protocol.limits import canonical_name


class CatalogMethods:
    _session: Session

    async def backup_catalog(self, path: str | os.PathLike[str]) -> BackupInfo:
        """Write the catalog, as it is at one instant, to a file. The store goes on serving."""
        return await catalog.backup(self._session, Path(path))

    async def restore_catalog(
        self,
        path: str | os.PathLike[str],
        *,
        replace: bool = False,
        progress: catalog.OnProgress | None = None,
    ) -> RestoreResult:
        """Put a backup in place of the catalog, and wait while that catches up with the nodes.

        A catalog that is in use needs `replace`.
        """
        return await catalog.restore(self._session, Path(path), replace=replace, progress=progress)

    async def rebuild_catalog(
        self, *, discard_unsealed: bool = False, progress: catalog.OnProgress | None = None
    ) -> RebuildResult:
        """Bring the catalog, whether empty or old, up to what the nodes hold.

        The coordinator does the work, and goes on if the caller leaves. Raises Conflict if so many
        nodes are away that no object can be served yet.
        """
        return await catalog.rebuild(
            self._session, discard_unsealed=discard_unsealed, progress=progress
        )

    async def retire(self, node: str) -> None:
        """Give up a node that is down for good, so that gc and recovery stop waiting for it.

        Nothing is deleted, and repair rebuilds its chunks. Raises Conflict if it is running.
        """
        await self._session.coordinators.call(RETIRE_NODE, RetireNode(canonical_name(node)))
        await catalog.follow(self._session, None)
