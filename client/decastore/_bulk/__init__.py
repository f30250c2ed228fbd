"""Work on many objects at once, in packs and batches where the store has those.

On a store of format 1, and with a coordinator of the first release, each function goes object by
object instead. An error that concerns one object is yielded, and any other is raised.
"""
