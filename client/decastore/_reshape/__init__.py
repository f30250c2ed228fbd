"""Changing a store's shape, and rewriting the objects that lack it."""
