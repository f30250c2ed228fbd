"""The coordinator's half of garbage collection: it decides, and a client lists and deletes.

One run of gc is a *sweep*. `sweeps` begins and ends it. In between, the client lists every node's
files and asks about them, through `seals` and `shards`. Those gather facts from the catalog, and
`verdicts` holds the rules and the reasons why they are safe.
"""
