"""The records and files that are stored, and how they are encoded."""
