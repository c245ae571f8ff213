"""Choosing the denoiser."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.reconstruction import Deconvolve
from mpirecon.context import Context
from mpirecon.errors import InputError
from mpirecon.numerics.denoisers import learned
from mpirecon.numerics.denoisers.tv import TotalVariation
from mpirecon.numerics.splitting import Denoiser
from mpirecon.physics.grid import Grid

Weights = Mapping[str, Any]
HEAVY_PIXELS = 1_400_000  # voxels times axes, of all frames: from here on torch repays its import


@dataclass(frozen=True)
class Prior:
    """name: a `deconvolve.denoiser`, or "custom". spacing: of the voxels by image axis, in m."""

    name: Any
    positivity: bool
    spacing: Array
    network: Denoiser | None

    def denoiser(
        self, tv_weight: float = 0, tv_iterations: int = 0, is_turning: bool = False
    ) -> Denoiser:
        """For one stack of frames, whose tracers it takes one by one. It includes positivity.

        is_turning: whether each call sees the images in another orientation.
        """
        tv = TotalVariation(self.spacing, tv_weight, tv_iterations)
        denoise: Denoiser = tv if self.name == "tv" else self.network or (lambda images, _: images)
        if is_turning:
            denoise = learned.in_eight_orientations(denoise)

        def constrained(images: Array, sigma: Array) -> Array:
            single = images.reshape(-1, *images.shape[-len(self.spacing) :])
            result = denoise(single, sigma.repeat(len(single) // len(images)))
            return result.reshape(images.shape).clip(0 if self.positivity else -np.inf, np.inf)

        return constrained


def choose_prior(
    settings: Deconvolve, grid: Grid, frames: int, drunet_weights: Weights | None, context: Context
) -> Prior:
    """frames: how many it will denoise. `auto` is whichever measures better in docs/quality.md."""
    best = "bundled" if len(grid.axes) == 2 else "tv"
    name, network = best if settings.denoiser == "auto" else settings.denoiser, None
    threads = context.threads if frames == 1 else 1  # a series has a thread per stack of frames
    if context.denoiser:
        name, network = "custom", _frame_by_frame(context.denoiser)
    elif name == "bundled":
        network = learned.bundled(
            context.device, threads, heavy=frames * grid.voxels * len(grid.axes) > HEAVY_PIXELS
        )
    elif name == "drunet":
        network = learned.drunet(drunet_weights or {}, context.device, threads)
    return Prior(name, settings.positivity, grid.spacing[list(grid.axes)], network)


def _frame_by_frame(denoise: Callable[[Array, float], Array]) -> Denoiser:
    """Wrap a caller's denoiser: give it copies, one at a time, and check what it returns."""
    turn = threading.Lock()

    def checked(image: Array, sigma: float) -> Array:
        with turn:
            result = np.array(denoise(image.copy(), sigma))
        if result.shape != image.shape or not np.isfinite(result).all():
            raise InputError(
                f"denoiser: must return finite values of shape {image.shape}, like the image "
                f"that it is given; it returned {result.dtype} of shape {result.shape}"
            )
        return result

    return lambda images, sigma: np.array([*map(checked, images, sigma.tolist())], images.dtype)
