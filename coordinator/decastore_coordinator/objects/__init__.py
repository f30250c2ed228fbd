"""Buckets and objects: how a version is uploaded, committed, listed and deleted."""
