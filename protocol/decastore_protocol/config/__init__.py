"""Settings and secrets: reading them from files and flags, and checking their values."""
