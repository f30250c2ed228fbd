"""The catalog: typed tables on a small ordered key-value engine."""
