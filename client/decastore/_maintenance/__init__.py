"""Maintenance of a store: scrub, gc, drain, status, catalog backups and the worker's schedule."""
