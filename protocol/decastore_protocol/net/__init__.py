"""Requests and replies between programs.

Only `http_client` and `http_server` know aiohttp. Everything else speaks to a `Transport` or is a
table of `Routes`, so that a whole store can also run inside one process.
"""
