"""Stopping sets: counted exactly, counted by the paper's closed forms, and explained."""
