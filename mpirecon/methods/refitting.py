"""The signal fit, repeated where its first result shows that it assumed too little."""

from dataclasses import replace

import numpy as np

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.calibration.model_choice import ModelChoice
from mpirecon.config.reconstruction import Deconvolve
from mpirecon.context import Context, log
from mpirecon.data.signal import Signal
from mpirecon.methods.fit import Fit
from mpirecon.methods.priors import Weights
from mpirecon.methods.residual import Residual, residual_of
from mpirecon.methods.signal_fit import fit_signal
from mpirecon.models import grids
from mpirecon.numerics.resampling import transferred
from mpirecon.physics.grid import Grid

WIDE_PADDING = 80.0  # percent at each border, shared among the image axes to bound the voxels
RIM_SHARE = 0.03  # of the amount: tracer beyond the grid piles up at its rim
MISFIT = 1.08  # above it, the residual is no chance
BETTER = 0.75  # the share of the misfit that a wider grid must get below
MOST_GROWTH = 1.3  # of the amount within the narrow grid
OVERLOOKED = 10.0  # times its size counts as noise: unlike noise, it adds up over the bins
VOXEL_ERROR = 0.08  # the share of a point's signal that voxels one kernel wide leave unexplained


def fit_scan(
    signal: Signal,
    choice: ModelChoice,
    target: Grid,
    settings: Deconvolve,
    weights: Weights | None,
    context: Context,
) -> tuple[Fit, Residual]:
    """With room for tracer outside the field of view, and for a model that proves inexact."""
    sequence, model, axes = signal.sequence, choice.model, len(target.axes)
    if settings.denoiser in ("auto", "bundled") and not context.denoiser:
        target = grids.limit_to_resolution(sequence, target, model.resolution)
    # Coarse voxels leave a residual too, which is neither the model's fault nor tracer outside.
    voxel_error = VOXEL_ERROR * (target.spacing / model.resolution)[sequence.sweep > 0].max() ** 2

    def fitted(padding: float, noise: Array) -> tuple[Fit, Residual]:
        grid, is_wide = grids.unknown_grid(sequence, target, padding), padding > settings.padding
        padded = replace(settings, padding_percent=padding)
        fit = fit_signal(signal, model, noise, grid, padded, weights, context, is_wide)
        return fit, residual_of(signal, choice, fit)

    def is_unexplained(residual: Residual) -> bool:
        return residual.misfit > MISFIT and residual.unexplained > voxel_error

    fit, residual = fitted(settings.padding, choice.noise)
    if ((overlooked := model.unmodelled_signal(fit.reference, fit.grid)) > choice.noise).any():
        measured = np.hypot(choice.noise_model.measured, OVERLOOKED * overlooked)
        choice = replace(choice, noise_model=replace(choice.noise_model, measured=measured))
        fit, residual = fitted(settings.padding, choice.noise)

    if (
        is_unexplained(residual)
        and settings.padding_percent == "auto"
        and choice.may_have_outside
        and grids.border_fraction(sequence, fit.reference, fit.grid) > RIM_SHARE
        and fit.grid.voxels * 2**axes < limits.GRID_VOXELS
    ):
        wide, left = fitted(WIDE_PADDING // axes, choice.noise)
        if left.misfit < max(BETTER * residual.misfit, MISFIT) and not _has_layer(wide, fit):
            log.info("Tracer lies outside the field of view. It is fitted too, but not shown.")
            fit, residual = wide, left

    # Fine shapes leave a residual too, through the prior. It is blamed on the model only if no
    # error of that has been estimated, and the scan has not confirmed it.
    is_untested = not (choice.noise_model.error or choice.fits_one_patch)
    if is_unexplained(residual) and is_untested and settings.nu0 == "auto":
        noise = choice.noise_model.raised_to(residual.error).for_images
        fit, smoother = fitted(fit.settled.padding, noise)
        residual = replace(residual, fitted=smoother.fitted)  # the first one judges the model
    return fit, residual


def _has_layer(wide: Fit, narrow: Fit) -> bool:
    """A wide, even layer gives hardly any signal, and on it any image would be positive."""
    inside = transferred(wide.reference.reshape(-1, *wide.grid.shape), wide.grid, narrow.grid)
    return bool(inside.sum() > MOST_GROWTH * narrow.reference.sum())
