"""The parts of a store's status. `health` puts them together."""
