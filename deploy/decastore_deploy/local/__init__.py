"""A store of real processes in one folder."""
