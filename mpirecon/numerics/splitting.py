"""Plug-and-play loops that alternate a data step with a denoiser, on frames (F, *shape)."""

from collections.abc import Callable, Iterable

import numpy as np

from mpirecon.arrays import Array
from mpirecon.numerics.data_steps import Step
from mpirecon.numerics.operator import per_frame

Denoiser = Callable[[Array, Array], Array]
"""denoiser(images (F, *shape), σ (F,)) gives images."""
OVER_RELAXATION = 1.6  # within the customary 1.5 to 1.8, which speeds up a convex problem


def half_quadratic(
    step: Step, denoise: Denoiser, start: Array, nu0: float, iterations: Iterable[int]
) -> Array:
    """The paper's loop: σ is the standard deviation of the whole iterate, and ν σ² is constant."""
    image, nu, strength = start, np.full(len(start), nu0), None
    for _ in iterations:
        fitted = step(image, nu)
        sigma = np.maximum(fitted.reshape(len(fitted), -1).std(axis=1), 1e-100)
        strength = nu * sigma**2 if strength is None else strength
        image, nu = denoise(fitted, sigma), strength / sigma**2
    return image


class Admm:
    """The alternating direction method of multipliers.

    Its multiplier is what half-quadratic splitting lacks: with a convex prior it converges to the
    minimiser, not to a compromise that depends on ν.
    """

    def __init__(self, step: Step, start: Array, nu: Array) -> None:
        self.image, self.multiplier, self.nu = start, np.zeros_like(start), nu
        self._step = step

    def iterate(self, nu: Array, denoise: Denoiser, sigma: Array, relaxation: float = 1.0) -> Array:
        """The next image. `nu` and `sigma` are (F,). `relaxation` is at most 2."""
        if (nu != self.nu).any():
            self.multiplier *= per_frame(self.nu / nu, self.image).astype(self.image.dtype)
        fitted = self._step(self.image - self.multiplier, nu)
        if relaxation != 1:
            fitted -= self.image
            fitted *= relaxation
            fitted += self.image
        self.multiplier += fitted
        self.image, self.nu = denoise(self.multiplier, sigma), nu
        self.multiplier -= self.image
        return self.image

    def run(
        self,
        steps: Iterable[int],
        nu: Array,
        denoise: Denoiser,
        sigma: Array,
        relaxation: float = OVER_RELAXATION,
    ) -> Array:
        """The image after one iteration for each of the `steps`."""
        for _ in steps:
            self.iterate(nu, denoise, sigma, relaxation)
        return self.image


def positive_part(images: Array, sigma: Array | None = None) -> Array:
    """The projection onto non-negative images, as a denoiser."""
    return images.clip(0, np.inf)  # twice as fast as `np.maximum`
