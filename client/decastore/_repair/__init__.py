"""Repair: rebuilding lost chunks, and counting what that costs."""
