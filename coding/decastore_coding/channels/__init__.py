"""Erasure channels: error rates by simulation, exactly, and by bounds."""
