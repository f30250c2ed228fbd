"""Random ids. Call it as `ids.random_hex(...)`, so that a simulation can replace it."""

import secrets


def random_hex(size_bytes: int) -> str:
    """An unguessable id of twice `size_bytes` hexadecimal digits."""
    return secrets.token_hex(size_bytes)
