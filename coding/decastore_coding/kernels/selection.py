"""Choosing the kernel that does bulk GF(256) arithmetic, and testing it before it sees data."""

import os
import threading
import warnings
from functools import cache

from decastore_coding.errors import CodingError
from decastore_coding.kernels.field import products_of
from decastore_coding.kernels.program import Kernel, Product, Program

KERNEL_VARIABLE = "DECASTORE_KERNEL"
SELF_TEST_SIZES_BYTES = (1, 31, 333)  # scalar code, and vector code with a ragged end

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
    from decastore_coding.kernels.isal import IsalKernel, library_paths

    failures = []
    for path in library_paths():
        try:
            return _self_tested(IsalKernel(path))
        except (OSError, AttributeError, CodingError) as error:
            failures.append(f"{path}: {error}")
    problem = f"ISA-L is not available ({'; '.join(failures) or 'no library found'})"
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

    return _self_tested(NumpyKernel())


def _self_tested(kernel: Kernel) -> Kernel:
    """Compare one product, on unaligned chunks, with plain table look-ups."""
    rows = (b"\x01\x02\x8e", b"\xff\x00\x1d")
    program = Program([Product(b"".join(rows), sources=(0, 1, 2), targets=(3, 4))])
    for size in SELF_TEST_SIZES_BYTES:
        stripe = memoryview(bytearray(i * 151 % 256 for i in range(1 + 5 * size)))
        chunks = [stripe[start : start + size] for start in range(1, len(stripe), size)]
        kernel.run(program, chunks)
        for row, result in zip(rows, chunks[3:], strict=True):
            expected = 0
            for factor, chunk in zip(row, chunks[:3], strict=True):
                expected ^= int.from_bytes(bytes(chunk).translate(products_of(factor)))
            if int.from_bytes(result) != expected:
                raise CodingError(f"the {kernel.name} kernel gave wrong bytes in its self-test")
    return kernel
