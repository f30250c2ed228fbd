"""Ways to run a whole store: local processes, Compose, and the drills that break them."""
