"""What the tests of versions, locks and lifecycle rules have in common."""

DAY_S = 86_400


async def history(client, prefix="", bucket="default"):
    """Every version, newest first within its key: the key, and its bytes or None for a marker."""
    return [
        (v.key, None if v.marker else await client.get(v.key, bucket=bucket, version=v.version))
        async for v in client.list_versions(prefix, bucket=bucket)
    ]


async def listing(client, bucket="default"):
    return [each async for each in client.list_versions(bucket=bucket)]


async def let_time_pass(grid, clock, seconds):
    """Moves the wall clock on, and the store's with it."""
    clock.pass_time(seconds)
    await grid.client.clock(accept=True)
