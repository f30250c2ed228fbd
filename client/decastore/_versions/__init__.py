"""Earlier versions, locks, the settings of buckets, and lifecycle rules."""
