"""Small matrices over GF(256), derived from the Reed-Solomon codes that reedsolo defines."""

import importlib.util
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, lru_cache
from types import ModuleType

POLYNOMIAL = 0x11D
MAX_CACHED_CODES = 64
MAX_CACHED_MATRICES = 4096


@cache
def products_of(factor: int) -> bytes:
    """`factor` times each of the 256 elements: a table for `bytes.translate`."""
    multiply = _reedsolo().gf_mul
    return bytes(multiply(factor, element) for element in range(256))


@lru_cache(MAX_CACHED_MATRICES)
def recovery_matrix(n: int, sources: tuple[int, ...], targets: tuple[int, ...]) -> bytes:
    """The coefficients that give the symbols `targets` of an [n,k] word from its k `sources`.

    The matrix is row-major, with a row for each target. Encoding is the case where the
    sources are the first k symbols.
    """
    solved = eliminate(parity_checks(n, len(sources)), sorted(set(range(n)) - set(sources)))
    return bytes(solved[target][source] for target in targets for source in sources)


def eliminate(checks: Iterable[bytes], unknowns: Iterable[int]) -> dict[int, bytes]:
    """Gauss-Jordan elimination. Each check is a row of coefficients that sums a word to zero.

    Returns a check for each unknown that got a pivot, with 1 there and 0 at the other pivots.
    """
    return reduce(checks, unknowns)[0]


def reduce(
    checks: Iterable[bytes], unknowns: Iterable[int]
) -> tuple[dict[int, bytes], list[bytes]]:
    """Like `eliminate`, and also returns the other checks, which are now 0 at every unknown."""
    spare = list(checks)
    solved: dict[int, bytes] = {}
    for symbol in unknowns:
        if found := next((check for check in spare if check[symbol]), None):
            spare.remove(found)
            inverse = products_of(found[symbol]).index(1)
            pivot = found.translate(products_of(inverse))
            spare = [_cleared(check, pivot, symbol) for check in spare]
            solved = {other: _cleared(check, pivot, symbol) for other, check in solved.items()}
            solved[symbol] = pivot
    return solved, spare


def remainder(check: bytes, solved: Mapping[int, bytes]) -> bytes:
    """What is left of a check when the result of `eliminate` has made it 0 at every pivot."""
    for symbol, pivot in solved.items():
        check = _cleared(check, pivot, symbol)
    return check


def combination(factors: bytes, rows: Sequence[bytes]) -> bytes:
    """The sum of the rows, each times its factor."""
    total = 0
    for factor, row in zip(factors, rows, strict=True):
        total ^= int.from_bytes(row.translate(products_of(factor)))
    return total.to_bytes(len(rows[0]))


def _cleared(check: bytes, pivot: bytes, symbol: int) -> bytes:
    """Subtracts from `check` the multiple of `pivot` that makes its coefficient of `symbol` zero.

    In GF(256) subtraction is XOR, so both rows are turned into integers and XORed in one operation.
    """
    if not check[symbol]:
        return check
    scaled = pivot.translate(products_of(check[symbol]))
    return (int.from_bytes(check) ^ int.from_bytes(scaled)).to_bytes(len(check))


@lru_cache(MAX_CACHED_CODES)
def parity_checks(n: int, k: int) -> tuple[bytes, ...]:
    """The rows of [P | I], where column i of P is the parity of the i-th unit message."""
    reedsolo, spare = _reedsolo(), n - k
    generator = reedsolo.rs_generator_poly(spare)
    parities = [
        reedsolo.rs_encode_msg(b"\1" + bytes(k - 1 - i), spare, gen=generator)[-spare:]
        for i in range(k)
    ]
    return tuple(
        bytes(parity[row] for parity in parities)
        + bytes(1 if i == row else 0 for i in range(spare))
        for row in range(spare)
    )


@cache
def _reedsolo() -> ModuleType:
    """A private instance of reedsolo.

    Its field lives in module globals that every `RSCodec` overwrites, so the shared instance
    would let other code in the process change our parity, and let us change theirs.
    """
    spec = importlib.util.find_spec("reedsolo")
    if spec is None or spec.loader is None:
        raise ModuleNotFoundError("reedsolo is not installed: run pip install reedsolo")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.init_tables(POLYNOMIAL)
    return module
