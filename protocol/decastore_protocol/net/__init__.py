"""Requests and replies between programs.

Only `http_client`, `http_server`, `connector` and `resolver` know aiohttp. Everything else speaks
to a `Transport` or is a table of `Routes`, so that a whole store can also run inside one process.
"""
