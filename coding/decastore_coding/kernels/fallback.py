"""The fallback kernel: table look-ups in numpy, for machines without ISA-L."""

from collections.abc import Sequence

import numpy as np

from decastore_coding.kernels.field import products_of
from decastore_coding.kernels.program import Program

BLOCK_BYTES = 32 * 1024  # bounds scratch memory whatever the chunk size


class NumpyKernel:
    name = "numpy"

    def __init__(self) -> None:
        self._products = [np.frombuffer(products_of(factor), np.uint8) for factor in range(256)]

    def run(self, program: Program, chunks: Sequence[memoryview]) -> None:
        views = dict(zip(program.positions, program.checked_views(chunks), strict=True))
        arrays = {position: np.frombuffer(view, np.uint8) for position, view in views.items()}
        for start in range(0, max(map(len, arrays.values()), default=0), BLOCK_BYTES):
            blocks = {p: array[start : start + BLOCK_BYTES] for p, array in arrays.items()}
            for product in program.products:
                for target in product.targets:
                    blocks[target].fill(0)
                for column, source in enumerate(product.sources):
                    elements = blocks[source].astype(np.intp)
                    factors = product.matrix[column :: len(product.sources)]
                    for target, factor in zip(product.targets, factors, strict=True):
                        blocks[target] ^= self._products[factor].take(elements)
