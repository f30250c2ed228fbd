"""Getting a catalog back: from a backup, or from the nodes."""
