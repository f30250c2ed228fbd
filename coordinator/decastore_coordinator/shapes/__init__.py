"""The store's shape: its descriptor, changing it, and rewriting objects to follow it."""
