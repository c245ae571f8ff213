"""The unit of time: fixed work that uses no code of the package, so that tuning cannot move it.

It applies the normal operators of the paper's core stage and of its deconvolution on 50 × 50
pixels. The counts make it last as long as plain conjugate gradients take for both stages of one
scan, at the paper's tolerances.
"""

import time
from collections.abc import Callable

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy import fft
from threadpoolctl import threadpool_limits

from mpirecon.arrays import Array

PIXELS, SAMPLES, CYCLES = 50, 1632, (16, 17)
CORE_PRODUCTS, BLUR_PRODUCTS = 950, 770


def yardstick() -> float:
    """Its duration in seconds, on one thread."""
    rng = np.random.default_rng(0)
    phases = np.multiply.outer(CYCLES, np.linspace(0, 2 * np.pi, SAMPLES, endpoint=False))
    along_x, along_y = chebvander(np.sin(phases), PIXELS - 1)
    velocity, padded = np.cos(phases), (2 * PIXELS, 2 * PIXELS)
    kernels = fft.rfft2(rng.random((4, *padded)))
    adjoints = kernels.conj()

    def core(matrices: Array) -> Array:
        sampled = np.vecdot(along_x @ matrices, along_y)
        signal = (sampled * velocity).sum(axis=1, keepdims=True)
        return along_x.T @ (along_y * (signal * velocity)[..., None])

    def blur(image: Array) -> Array:
        blurred = fft.irfft2(fft.rfft2(image, padded) * kernels)[:, :PIXELS, :PIXELS]
        back = np.einsum("kxy,kxy->xy", adjoints, fft.rfft2(blurred, padded))
        return fft.irfft2(back)[:PIXELS, :PIXELS]

    with threadpool_limits(1):
        start = time.perf_counter()
        _power_iteration(core, rng.random((2, 2, PIXELS, PIXELS)), CORE_PRODUCTS)
        _power_iteration(blur, rng.random((PIXELS, PIXELS)), BLUR_PRODUCTS)
        return time.perf_counter() - start


def _power_iteration(apply: Callable[[Array], Array], vector: Array, steps: int) -> None:
    for _ in range(steps):
        vector = apply(vector / np.linalg.norm(vector))
