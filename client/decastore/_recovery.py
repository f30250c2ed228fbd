"""The client's methods that back up, restore and rebuild the catalog."""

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
        """Writes a consistent snapshot of the catalog to a file, while the store goes on
        serving.
        """
        return await catalog.backup(self._session, Path(path))

    async def restore_catalog(
        self,
        path: str | os.PathLike[str],
        *,
        replace: bool = False,
        progress: catalog.OnProgress | None = None,
    ) -> RestoreResult:
        """Replaces the catalog with a backup, and waits while it catches up with the nodes.

        To overwrite a catalog that is in use, pass `replace`.
        """
        return await catalog.restore(self._session, Path(path), replace=replace, progress=progress)

    async def rebuild_catalog(
        self, *, discard_unsealed: bool = False, progress: catalog.OnProgress | None = None
    ) -> RebuildResult:
        """Brings an empty or outdated catalog up to date from what the nodes hold.

        The coordinator does the work, and continues if the caller disconnects. Raises Conflict if
        so many nodes are down that no object can be served yet.
        """
        return await catalog.rebuild(
            self._session, discard_unsealed=discard_unsealed, progress=progress
        )

    async def retire(self, node: str) -> None:
        """Declares a node permanently lost, so that gc and recovery stop waiting for it.

        Nothing is deleted, and repair rebuilds its chunks. Raises Conflict if the node is running.
        """
        await self._session.coordinators.call(RETIRE_NODE, RetireNode(canonical_name(node)))
        await catalog.follow(self._session, None)
