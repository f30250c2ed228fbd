"""gc, the coordinator's half: it says what may go, and a client lists and deletes.

A shard is deleted only on the catalog's word that its version has ended, or that its chunks live
elsewhere and have been read back there. What the catalog has never heard of is kept.
"""
