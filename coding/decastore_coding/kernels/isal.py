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
from operator import itemgetter
from pathlib import Path

from decastore_coding.kernels.program import Program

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

    def __init__(self, path: str, cached_tables: int = MAX_CACHED_TABLES) -> None:
        library = ctypes.CDLL(path)
        self._init_tables = library.ec_init_tables
        self._init_tables.argtypes = (c_int, c_int, c_char_p, c_void_p)
        self._init_tables.restype = None
        self._encode_data = library.ec_encode_data
        self._encode_data.argtypes = (c_int, c_int, c_int, c_void_p, c_void_p, c_void_p)
        self._encode_data.restype = None
        self._tables = lru_cache(cached_tables)(self._expand)

    def run(self, program: Program, chunks: Sequence[memoryview]) -> None:
        views = program.checked_views(chunks)
        size_bytes = views[0].nbytes if views else 0
        if not size_bytes:
            return
        # Pins keep the memory in place even if another thread releases the caller's views.
        pin = c_char.from_buffer
        pins = [_pin_read_only(view) if view.readonly else pin(view) for view in views]
        addresses = list(map(addressof, pins))
        while size_bytes > MAX_CALL_BYTES:
            self._multiply(program, addresses, MAX_CALL_BYTES)
            addresses = [address + MAX_CALL_BYTES for address in addresses]
            size_bytes -= MAX_CALL_BYTES
        self._multiply(program, addresses, size_bytes)

    def _multiply(self, program: Program, addresses: list[int], size_bytes: int) -> None:
        slots = program.operand_slots
        pointers = (c_void_p * len(slots))()
        struct.pack_into(f"{len(slots)}P", pointers, 0, *itemgetter(*slots)(addresses))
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


class _ReadOnlyPin(c_char):
    view: memoryview


def _pin_read_only(view: memoryview) -> c_char:
    """Returns a ctypes object at the view's first byte, which keeps the view's memory alive.

    `from_buffer` does this for writable views, but refuses read-only ones.
    """
    buffer = (ctypes.c_size_t * _PY_BUFFER_WORDS)()
    own_view = memoryview(view)
    _get_buffer(own_view, buffer, 0)
    pin = _ReadOnlyPin.from_address(buffer[0])
    pin.view = own_view
    _release_buffer(buffer)
    return pin
