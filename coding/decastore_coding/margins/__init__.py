"""Layouts with a margin: they survive a lost cluster, and then a node or a second cluster.

Nothing is imported here, so that naming a margin (`goals`) does not load a search.
"""
