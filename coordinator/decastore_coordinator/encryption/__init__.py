"""Encryption at rest: the store key, the keyring, what must be encrypted, and hidden seals."""
