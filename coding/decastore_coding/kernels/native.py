"""Finds a working ISA-L. This imports no numpy, so a node can use it."""

from decastore_coding.errors import CodingError
from decastore_coding.kernels.isal import MAX_CACHED_TABLES, IsalKernel, library_paths
from decastore_coding.kernels.program import Kernel
from decastore_coding.kernels.self_test import self_tested


def load_isal(cached_tables: int = MAX_CACHED_TABLES) -> Kernel:
    """Returns the first copy that passes its self-test, or raises CodingError."""
    failures = []
    for path in library_paths():
        try:
            return self_tested(IsalKernel(path, cached_tables))
        except (OSError, AttributeError, CodingError) as error:
            failures.append(f"{path}: {error}")
    raise CodingError(f"ISA-L is not available ({'; '.join(failures) or 'no library found'})")
