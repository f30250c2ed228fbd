"""Moves the bytes of objects between S3 clients and the store, in bounded memory.

The rule is that nothing which others need is held while waiting for a client. `memory` has the two
budgets. `download` and `intake` keep what a transfer holds in proportion to its client's speed.
"""
