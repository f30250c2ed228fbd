"""Requests and replies between programs.

The rest of decastore speaks to a `Transport` or is a table of `Routes`, so that a whole store can
also run inside one process. `http_client` and `http_server` carry those over HTTP/1.1, on the event
loop alone: they receive into a stripe's buffer, and spend little on a small request. `web_server`
is for the S3 gateway, whose clients need more of HTTP, and is the one module that knows aiohttp.
"""
