"""Choosing the kernel that does bulk GF(256) arithmetic."""

import os
import threading
import warnings
from functools import cache

from decastore_coding.errors import CodingError
from decastore_coding.kernels.program import Kernel
from decastore_coding.kernels.self_test import self_tested

KERNEL_VARIABLE = "DECASTORE_KERNEL"

_loading = threading.Lock()


def active_kernel() -> Kernel:
    """ISA-L if a working copy is found, else numpy with a warning.

    DECASTORE_KERNEL=numpy forces the fallback, and DECASTORE_KERNEL=isa-l forbids it.
    """
    with _loading:
        return _load(os.environ.get(KERNEL_VARIABLE, ""))


@cache
def _load(choice: str) -> Kernel:
    if choice == "numpy":
        return _load_numpy()
    if choice not in ("", "isa-l"):
        raise CodingError(f"{KERNEL_VARIABLE}={choice} names no kernel: use isa-l or numpy")
    from decastore_coding.kernels.native import load_isal

    try:
        return load_isal()
    except CodingError as error:
        problem = str(error)
    remedy = "Install pyeclib or the system's libisal"
    if choice:
        raise CodingError(f"{problem}. {remedy}, or unset {KERNEL_VARIABLE}.")
    warnings.warn(
        f"{problem}, so coding falls back to numpy, which is much slower. {remedy}.",
        RuntimeWarning,
        stacklevel=3,
    )
    return _load_numpy()


def _load_numpy() -> Kernel:
    from decastore_coding.kernels.fallback import NumpyKernel

    return self_tested(NumpyKernel())
