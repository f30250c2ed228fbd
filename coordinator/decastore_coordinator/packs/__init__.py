"""Packs: blobs that hold many small objects, so that these share stripes, files and syncs.

`commits` takes packs of new objects. `planning` finds stored objects that should move into a new
pack, from the tables that `queues` keeps, and `repacks` moves them.
"""
