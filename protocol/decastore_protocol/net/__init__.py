"""Requests and replies between programs.

The rest of decastore speaks to a `Transport` or is a table of `Routes`, so that a whole store can
also run inside one process. `http_server` serves routes on aiohttp. `http_client` is built on the
event loop alone, so that it can receive into a stripe's buffer, and a command starts sooner.
"""
