"""Renders results for people, as tables and colored text."""
