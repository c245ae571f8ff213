"""Low-rank approximation of a large smoothing operator, truncated at the noise level.

It drops in turn weak rows, fine modes along each axis, and weak combinations of modes.
All thresholds are multiples of ν, the noise's variance over that of a voxel.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from mpirecon.arrays import Array
from mpirecon.numerics.low_rank import Factors
from mpirecon.numerics.operator import Operator
from mpirecon.numerics.threads import gram, product

PROBES = 8  # random vectors from which an energy is estimated, to the 50 % that a threshold needs


def row_energies(operator: Operator, probes: int = PROBES) -> Array:
    """The squared norm of each row, from seeded random images."""
    rng = np.random.default_rng(0)
    images = (rng.standard_normal((1, *operator.shape), np.float32) for _ in range(probes))
    return np.asarray(sum(operator.forward(image)[0] ** 2 for image in images)) / probes


def axis_modes(
    operator: Operator, rows: Array, shape: Sequence[int], lost: float, most: float = np.inf
) -> tuple[list[Array], float]:
    """Orthonormal profiles (n, N) along each axis, whose products span the marked `rows`.

    Along each axis, what they leave out has an energy of at most `lost`. That is raised until
    there are `most` products, and returned too.
    """
    rng = np.random.default_rng(0)
    probes = (rng.standard_normal((1, len(rows)), np.float32) * rows for _ in range(PROBES // 2))
    images = np.concatenate([operator.adjoint(probe) for probe in probes], dtype=float)
    axes = []
    for axis, size in enumerate(shape, 1):
        lines = np.moveaxis(images.reshape(-1, *shape), axis, 0).reshape(size, -1)
        energies, profiles = linalg.eigh(lines @ lines.T / len(images))
        axes.append((np.r_[np.cumsum(energies)[:-1], np.inf], profiles.T.astype(np.float32)))
    while np.prod([(weaker > lost).sum() for weaker, _ in axes]) > most:
        lost *= 1.2
    return [profiles[weaker > lost] for weaker, profiles in axes], lost


def pivoted_factors(columns: Array, floor: float, most: int, threads: int) -> Factors:
    """Factorise x ↦ x @ `columns`, taking columns until none adds an energy over `floor`.

    They are chosen by a pivoted Cholesky factorisation of their Gram matrix, `most` at most.
    """
    products = gram(columns, threads)
    floor = min(floor, products.diagonal().max() / 2)
    factorise = linalg.get_lapack_funcs("pstrf", (products,))
    lower, order, rank, _ = factorise(products.T, floor, lower=True, overwrite_a=True)
    spanning = np.tril(lower[:, : min(rank, most)])[np.argsort(order)]
    basis = linalg.qr(spanning, mode="economic", check_finite=False)[0].T
    return Factors(basis, product(basis, columns, threads))
