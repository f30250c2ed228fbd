"""Work on many objects at once: folders, prefixes and sync."""
