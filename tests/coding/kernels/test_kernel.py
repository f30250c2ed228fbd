"""Both kernels give reedsolo's bytes, and the fast one is used wherever it can be."""

import importlib.util
import os
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import reedsolo

from decastore_coding.codes import ProductCode
from decastore_coding.decoding.plan import encode, plan_decode
from decastore_coding.errors import CodingError
from decastore_coding.kernels import isal, selection

SMALL = ProductCode(5, 3, 4, 2)


@pytest.fixture(params=["", "numpy"], ids=["default", "numpy"])
def either_kernel(request, monkeypatch):
    monkeypatch.setenv("DECASTORE_KERNEL", request.param)


@pytest.fixture
def unloaded(monkeypatch):
    monkeypatch.delenv("DECASTORE_KERNEL", raising=False)
    selection._load.cache_clear()
    yield
    selection._load.cache_clear()


def encoded(code, size):
    """An unaligned stripe, after checking that the bytes on both sides of it are untouched."""
    before = random.Random(size).randbytes(code.length * size + 65)
    buffer = memoryview(bytearray(before))
    chunks = [buffer[1 + p * size : 1 + (p + 1) * size] for p in range(code.length)]
    encode(code, chunks)
    assert (buffer[0], buffer[-64:]) == (before[0], before[-64:])
    return chunks


def python(script):
    return subprocess.check_output([sys.executable, "-c", script], text=True).strip()


def test_the_fast_kernel_is_in_use(unloaded):
    if importlib.util.find_spec("pyeclib") is None and os.environ.get("CI") != "true":
        pytest.skip("pyeclib is not installed")
    assert selection.active_kernel().name == "isa-l"


def test_importing_loads_neither_numpy_nor_pyeclib():
    modules = "decastore_coding.decoding.plan, decastore_coding.tolerance"
    script = f"import sys, {modules}; print(*sys.modules)"
    assert not {"numpy", "pyeclib"} & set(python(script).split())


@pytest.mark.parametrize("size", [1, 2, 15, 16, 17, 31, 32, 33, 63, 64, 65, 129, 4097, 70_001])
def test_kernels_agree(size, monkeypatch, unloaded):
    code = ProductCode(10, 3, 5, 4)
    fast = encoded(code, size)
    monkeypatch.setenv("DECASTORE_KERNEL", "numpy")
    assert selection.active_kernel().name == "numpy"
    assert encoded(code, size) == fast


def test_chunks_longer_than_one_call(monkeypatch):
    whole = encoded(SMALL, 250)
    monkeypatch.setattr(isal, "MAX_CALL_BYTES", 100)
    assert encoded(SMALL, 250) == whole


@pytest.mark.parametrize("text", ["12,10x12,10", "14,12x16,14", "10,8x10,9", "255,250x2,1"])
def test_every_line_is_a_reedsolo_codeword(text, either_kernel):
    code = ProductCode.parse(text)
    chunks = encoded(code, 70)
    for offset in (0, 33, 69):
        symbols = bytes(chunk[offset] for chunk in chunks)
        rows = [symbols[start : start + code.n2] for start in range(0, code.length, code.n2)]
        columns = [symbols[column :: code.n2] for column in range(code.n2)]
        for words, n, k in ((rows, code.n2, code.k2), (columns, code.n1, code.k1)):
            codec = reedsolo.RSCodec(n - k)
            assert [codec.encode(word[:k]) for word in words] == words


def test_fixed_vector(either_kernel):
    # The message and parity of the "hello world" example in reedsolo's manual.
    chunks = [memoryview(bytearray([byte])) for byte in b"hello world".ljust(42, b"\0")]
    encode(ProductCode(2, 1, 21, 11), chunks)
    assert b"".join(chunks) == b"hello world\xed%T\xc4\xfd\xfd\x89\xf3\xa8\xaa" * 2


def test_other_users_of_reedsolo_are_kept_apart():
    script = """
import reedsolo
from decastore_coding.kernels.field import recovery_matrix
reedsolo.init_tables(0x187)
theirs = bytes(reedsolo.gf_exp)
print(recovery_matrix(12, tuple(range(10)), (10, 11))[::10].hex(), theirs == reedsolo.gf_exp)
"""
    parity = reedsolo.RSCodec(2).encode(b"\1" + bytes(9))[10:]
    assert python(script) == f"{parity.hex()} True"


def test_sources_may_be_read_only_and_unused_chunks_empty(either_kernel):
    stripe = encoded(SMALL, 100)
    plan = plan_decode(SMALL, frozenset({5}), frozenset({5}))
    chunks = [memoryview(bytes(c) if p in plan.reads else b"") for p, c in enumerate(stripe)]
    chunks[5] = memoryview(bytearray(100))
    plan.run(chunks)
    assert chunks[5] == stripe[5]


@pytest.mark.parametrize(
    ("last", "cause"),
    [
        ([], "pass all 20"),
        ([memoryview(bytearray(7))], "7 to 8 bytes"),
        ([memoryview(bytes(8))], "read-only"),
        ([memoryview(bytearray(16))[::2]], "strided"),
    ],
)
def test_unsafe_chunks_are_refused(last, cause, either_kernel):
    with pytest.raises(ValueError, match=cause):
        encode(SMALL, encoded(SMALL, 8)[:-1] + last)


def test_threads_share_a_kernel(either_kernel):
    sizes = range(5000, 5032)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda size: encoded(SMALL, size), sizes))
    assert together == [encoded(SMALL, size) for size in sizes]


def test_a_missing_library_falls_back_with_a_warning(unloaded, monkeypatch, tmp_path):
    monkeypatch.setattr(
        "decastore_coding.kernels.native.library_paths", lambda: [str(tmp_path / "libisal.so")]
    )
    with pytest.warns(RuntimeWarning, match="falls back to numpy"):
        assert selection.active_kernel().name == "numpy"
    monkeypatch.setenv("DECASTORE_KERNEL", "isa-l")
    with pytest.raises(CodingError, match="not available"):
        selection.active_kernel()


def test_a_library_that_fails_its_self_test_is_not_used(unloaded, monkeypatch):
    monkeypatch.setattr(isal.IsalKernel, "run", lambda *_: None)
    with pytest.warns(RuntimeWarning, match="falls back to numpy"):
        assert selection.active_kernel().name == "numpy"


def test_an_unknown_kernel_is_refused(monkeypatch):
    monkeypatch.setenv("DECASTORE_KERNEL", "fast")
    with pytest.raises(CodingError, match="use isa-l or numpy"):
        selection.active_kernel()
