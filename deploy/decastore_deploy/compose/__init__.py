"""A store in containers: the Compose file, and the drill that breaks what it starts."""
