"""Encryption at rest: frames, data keys, and the commands for the store key."""
