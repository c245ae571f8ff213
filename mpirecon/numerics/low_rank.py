"""Low-rank factorisations of smoothing operators, by a randomised range finder."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.numerics.operator import Operator
from mpirecon.numerics.threads import gram, in_threads, stack_size

BLOCK = 64  # basis vectors added at a time: efficient products, and few beyond the rank


@dataclass(frozen=True, eq=False)
class Factors:
    """A ≈ response.T @ basis. basis: orthonormal images (R, voxels). response: (R, rows)."""

    basis: Array
    response: Array


def cached_factors(
    key: Sequence[object], operator: Callable[[], Operator], tolerance: float, context: Context
) -> Factors:
    """`factorise`, through the cache. `key` must hold all that the operator depends on."""

    def compute() -> dict[str, Array]:
        def report(share: float) -> None:
            context.progress("Factorising the model", min(int(100 * max(share, 0)), 99), 100)

        factors = factorise(operator(), tolerance, report)
        context.progress("Factorising the model", 100, 100)
        return vars(factors)

    return Factors(**context.cache([*key, tolerance], compute))


def factorise(
    operator: Operator, tolerance: float, progress: Callable[[float], None] = lambda share: None
) -> Factors:
    """A factorisation within `tolerance`, relative to the Frobenius norm of A.

    This is the adaptive range finder of Halko, Martinsson and Tropp (2011), seeded.
    """
    rng, voxels = np.random.default_rng(0), int(np.prod(operator.shape))
    in_parts = partial(in_threads, threads=1, per_task=stack_size(voxels))
    basis, first = np.empty((0, voxels)), 0.0
    while count := min(BLOCK, voxels - len(basis)):
        probes = rng.random((count, operator.rows)) - 0.5
        images = in_parts(operator.adjoint, probes).reshape(count, -1)
        images -= (images @ basis.T) @ basis
        missing = float(np.linalg.norm(images)) / count**0.5
        first = first or missing
        if missing <= tolerance * first:
            break
        progress(np.log(missing / first) / np.log(tolerance))
        images = _orthonormal(images)
        # Rounding leaves a trace of the old basis, which normalising has just magnified.
        basis = np.vstack([basis, _orthonormal(images - (images @ basis.T) @ basis)])
    response = in_parts(operator.forward, basis.reshape(-1, *operator.shape))
    return Factors(basis, response)


def principal_rows(rows: Array, floor: float, threads: int = 1) -> tuple[Array, Array]:
    """Eigenvalues of rows @ rows.T above `floor` times the largest, and their vectors as rows."""
    values, vectors = linalg.eigh(gram(rows, threads), driver="evd", check_finite=False)
    kept = values > floor * values[-1]
    return values[kept], vectors.T[kept]


def _orthonormal(rows: Array) -> Array:
    return linalg.qr(rows.T, mode="economic", check_finite=False)[0].T
