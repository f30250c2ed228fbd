"""Small matrices over GF(256), derived from the Reed-Solomon codes that reedsolo defines."""

import importlib.util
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
    checks = list(_parity_checks(n, len(sources)))
    unknowns = sorted(set(range(n)) - set(sources))
    solved: dict[int, int] = {}
    for row, symbol in enumerate(unknowns):
        pivot = next(other for other in range(row, len(checks)) if checks[other][symbol])
        checks[row], checks[pivot] = checks[pivot], checks[row]
        inverse = products_of(checks[row][symbol]).index(1)
        checks[row] = checks[row].translate(products_of(inverse))
        for other, check in enumerate(checks):
            if other != row and check[symbol]:
                scaled = checks[row].translate(products_of(check[symbol]))
                checks[other] = (int.from_bytes(check) ^ int.from_bytes(scaled)).to_bytes(n)
        solved[symbol] = row
    return bytes(checks[solved[target]][source] for target in targets for source in sources)


@lru_cache(MAX_CACHED_CODES)
def _parity_checks(n: int, k: int) -> tuple[bytes, ...]:
    """The rows of [P | I], where column i of P is the parity of the i-th unit message."""
    reedsolo, spare = _reedsolo(), n - k
    generator = reedsolo.rs_generator_poly(spare)
    parities = [
        reedsolo.rs_encode_msg(b"\1" + bytes(k - 1 - i), spare, gen=generator)[-spare:]
        for i in range(k)
    ]
    return tuple(
        bytes(parity[row] for parity in parities) + bytes(i == row for i in range(spare))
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
