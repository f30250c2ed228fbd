"""Which node of a cluster holds which chunk: pure, seeded decisions, with no I/O."""

from decastore_coding.placement.reassignment import reassign
from decastore_coding.placement.tuning import tuned_tables

__all__ = ["reassign", "tuned_tables"]
