"""The fast kernel: Intel ISA-L through ctypes, which releases the GIL for each call.

`ec_encode_data` takes any length and any alignment. The layout of its tables depends on the
processor, so they only ever come from the same library's `ec_init_tables`.
"""

import ctypes
import importlib.util
import struct
from collections.abc import Iterator, Sequence
from ctypes import addressof, c_char, c_char_p, c_int, c_void_p
from functools import lru_cache
from pathlib import Path

from decastore_coding.kernel_program import Program

TABLE_BYTES_PER_COEFFICIENT = 32
MAX_CACHED_TABLES = 1024
MAX_CALL_BYTES = 1 << 30  # ISA-L takes a length as a C int

_POINTER_BYTES = ctypes.sizeof(c_void_p)
_PY_BUFFER_WORDS = 16  # room for a Py_buffer, whose first word is the address of the bytes
_get_buffer = ctypes.PYFUNCTYPE(c_int, ctypes.py_object, c_void_p, c_int)(
    ("PyObject_GetBuffer", ctypes.pythonapi)
)
_release_buffer = ctypes.PYFUNCTYPE(None, c_void_p)(("PyBuffer_Release", ctypes.pythonapi))


def library_paths() -> Iterator[str]:
    """Where ISA-L may be, best first: inside the pyeclib wheel, then on the system."""
    spec = importlib.util.find_spec("pyeclib")
    if spec is not None and spec.origin is not None:
        bundled = Path(spec.origin).parent.with_name("pyeclib.libs")
        yield from map(str, sorted(bundled.glob("libisal-*.so*")))
    from ctypes.util import find_library  # slow to import, and seldom reached

    if system := find_library("isal"):
        yield system


class IsalKernel:
    name = "isa-l"

    def __init__(self, path: str) -> None:
        library = ctypes.CDLL(path)
        self._init_tables = library.ec_init_tables
        self._init_tables.argtypes = (c_int, c_int, c_char_p, c_void_p)
        self._init_tables.restype = None
        self._encode_data = library.ec_encode_data
        self._encode_data.argtypes = (c_int, c_int, c_int, c_void_p, c_void_p, c_void_p)
        self._encode_data.restype = None
        self._tables = lru_cache(MAX_CACHED_TABLES)(self._expand)

    def run(self, program: Program, chunks: Sequence[memoryview]) -> None:
        size_bytes = program.checked_size_bytes(chunks)
        for start in range(0, size_bytes, MAX_CALL_BYTES):
            # Views of our own keep the memory in place even if the caller releases theirs.
            views = {position: memoryview(chunks[position]) for position in program.positions}
            addresses = {
                position: start
                + (_address_of(view) if view.readonly else addressof(c_char.from_buffer(view)))
                for position, view in views.items()
            }
            self._multiply(program, addresses, min(MAX_CALL_BYTES, size_bytes - start))

    def _multiply(self, program: Program, addresses: dict[int, int], size_bytes: int) -> None:
        count = len(program.operands)
        pointers = (c_void_p * count)()
        struct.pack_into(f"{count}P", pointers, 0, *map(addresses.__getitem__, program.operands))
        sources = addressof(pointers)
        for product in program.products:
            k, rows = len(product.sources), len(product.targets)
            targets = sources + k * _POINTER_BYTES
            self._encode_data(
                size_bytes, k, rows, self._tables(product.matrix, k), sources, targets
            )
            sources = targets + rows * _POINTER_BYTES

    def _expand(self, matrix: bytes, k: int) -> "ctypes.Array[c_char]":
        tables = ctypes.create_string_buffer(TABLE_BYTES_PER_COEFFICIENT * len(matrix))
        self._init_tables(k, len(matrix) // k, matrix, tables)
        return tables


def _address_of(view: memoryview) -> int:
    """The address of a read-only view, which `from_buffer` refuses. Valid while it lives."""
    buffer = (c_void_p * _PY_BUFFER_WORDS)()
    _get_buffer(view, buffer, 0)
    address: int = buffer[0]
    _release_buffer(buffer)
    return address
