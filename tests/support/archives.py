"""Unpacks the repository's own tar archives."""

import tarfile


def extract(archive, folder):
    """Python has filters only from 3.11.4 on, and warns from 3.12 on if none is chosen."""
    archive.extraction_filter = getattr(tarfile, "data_filter", None)
    archive.extractall(folder)
