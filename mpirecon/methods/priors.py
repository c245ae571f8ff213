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
HEAVY_VOXELS = 700_000  # of all frames: from here on, torch wins back the time of its import
SHORT_SERIES = 16  # frames, each of which can still be given the time of a single image


@dataclass(frozen=True)
class Prior:
    """has_l1_penalty: whether the amount of tracer is penalised; see `schedule.with_l1_penalty`.

    is_unrolled: whether the fit is `unrolled.unrolled_fit`, which has networks of its own.
    """

    name: str | None
    positivity: bool
    spacing: Array
    network: Denoiser | None
    has_l1_penalty: bool = False
    is_unrolled: bool = False

    def denoiser(self, tv_weight: float = 0, tv_iterations: int = 0) -> Denoiser:
        """A denoiser with fresh state, for one stack of frames. It includes positivity."""
        denoise = self.network
        if self.name == "tv":
            denoise = TotalVariation(self.spacing, tv_weight, tv_iterations)

        def constrained(images: Array, sigma: Array) -> Array:
            result = images.copy() if denoise is None else denoise(images, sigma)
            return np.maximum(result, 0, out=result) if self.positivity else result

        return constrained


def choose_prior(
    settings: Deconvolve,
    grid: Grid,
    frames: int,
    drunet_weights: Weights | None,
    context: Context,
    is_wide: bool = False,
) -> Prior:
    """is_wide: whether `grid` reaches far beyond the trajectory."""
    name: str | None = settings.denoiser
    network, is_long = None, frames > SHORT_SERIES
    has_l1_penalty = is_wide and settings.positivity
    is_unrolled = False
    if name == "auto":  # whichever measures better; see docs/quality.md
        name = "bundled" if len(grid.axes) == 2 else "tv"
    threads = context.threads if frames == 1 else 1  # a series has a thread per stack of frames
    if context.denoiser:
        name, network = "custom", _frame_by_frame(context.denoiser)
    elif name == "bundled":
        is_unrolled = settings.iterations == 1 or (settings.iterations == "auto" and is_long)
        is_unrolled &= settings.positivity and settings.data_term == "signal"
        is_unrolled &= len(grid.axes) == 2 and not is_wide
        is_heavy = frames * grid.voxels * len(grid.axes) > 2 * HEAVY_VOXELS and not is_unrolled
        network = learned.bundled(context.device, threads, is_heavy)
    elif name == "drunet":
        if drunet_weights is None:
            raise ValueError("the drunet denoiser needs its weights")
        network = learned.drunet(drunet_weights, context.device, threads)
    spacing = grid.spacing[list(grid.axes)]
    return Prior(name, settings.positivity, spacing, network, has_l1_penalty, is_unrolled)


def quick_prior(grid: Grid, has_l1_penalty: bool) -> Prior:
    """The default prior of a long series: unrolled on a plane, and otherwise TV."""
    is_unrolled = len(grid.axes) == 2 and not has_l1_penalty
    spacing = grid.spacing[list(grid.axes)]
    return Prior(
        "bundled" if is_unrolled else "tv", True, spacing, None, has_l1_penalty, is_unrolled
    )


def _frame_by_frame(denoise: Callable[[Array, float], Array]) -> Denoiser:
    """Wrap a caller's denoiser: give it copies, one at a time, and check what it returns."""
    turn = threading.Lock()

    def denoise_stack(images: Array, sigma: Array) -> Array:
        results = np.empty_like(images)
        for index, image in enumerate(images):
            with turn:
                result = np.asarray(denoise(image.copy(), float(sigma[index])))
            if result.shape != image.shape or not np.isfinite(result).all():
                raise InputError(
                    f"denoiser: must return finite values of shape {image.shape}, like the image "
                    f"that it is given; it returned {result.dtype} of shape {result.shape}"
                )
            results[index] = result
        return results

    return denoise_stack


def tracer_by_tracer(denoise: Denoiser, dimensions: int) -> Denoiser:
    """Denoise each tracer alone, if an axis of tracers precedes the `dimensions` image axes."""

    def each(images: Array, sigma: Array) -> Array:
        single = images.reshape(-1, *images.shape[-dimensions:])
        return denoise(single, sigma.repeat(len(single) // len(images))).reshape(images.shape)

    return each
