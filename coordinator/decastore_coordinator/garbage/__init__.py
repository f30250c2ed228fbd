"""The coordinator's half of garbage collection. A client drives it, page by page.

One run of gc is a *sweep*. `sweeps` begins and ends it. In between, `collection` frees the garbage
that the catalog knows of. When `audits` says so, the client also lists every node's files and asks
about them, through `seals` and `shards`. `verdicts` holds the rules and why they are safe.
"""
