"""A store across real machines: from an inventory to a folder of files for each host."""
