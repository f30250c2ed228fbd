"""Tests a kernel before it sees data."""

from decastore_coding.errors import CodingError
from decastore_coding.kernels.field import products_of
from decastore_coding.kernels.program import Kernel, Product, Program

SELF_TEST_SIZES_BYTES = (1, 31, 333)  # scalar code, and vector code with a ragged end


def self_tested(kernel: Kernel) -> Kernel:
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
