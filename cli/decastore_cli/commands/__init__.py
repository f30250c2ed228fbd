"""One module a command. Each has a `command`, and a line in the table in `main`."""
