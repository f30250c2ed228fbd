"""Results drawn for people. Only these modules know rich."""
