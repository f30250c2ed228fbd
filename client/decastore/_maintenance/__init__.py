"""Keeping a store sound over time: scrub, gc, drain, and the worker's chores."""
