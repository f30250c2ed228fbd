"""Choosing a code: product codes beside Reed-Solomon, locally repairable codes and copies."""
