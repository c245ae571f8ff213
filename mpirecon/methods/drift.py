"""Fitting the background's drift together with each image.

For whitened data y = A ρ + M c + noise, with Gaussian priors on the image ρ and on the amounts c
of the modes M, the likeliest c is (Mᵀ C⁻¹ M + 1)⁻¹ Mᵀ C⁻¹ y, where C = 1 + variance(ρ) · A Aᵀ.
That is one small matrix for the whole series, and whatever method follows gets y − M c.
"""

from dataclasses import replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.data.signal import Signal
from mpirecon.models.grids import unknown_grid
from mpirecon.models.model import Model
from mpirecon.numerics.operator import as_real
from mpirecon.numerics.resampling import coarse_grid
from mpirecon.physics.grid import Grid

ROWS = 600  # of a patch: those in which the modes are strongest, which keeps the solve small
SPACING = 0.8  # kernel widths: point samples this close mimic any tracer
MOST_POINTS = 4000  # point samples, which bounds the time and memory in a volume
MARGIN = 10  # percent at each border, as tracer just outside the field of view is seen too
TRACER_RANGE = 3.0  # times the reference's signal may be tracer, so that doubt goes to the image
LARGEST_SNR = 1e6  # of that signal; beyond it the model's single precision would decide
MOST_LEFT = 0.25  # of the tracer's signal: more drift than this that may be left gets a warning
LONGER_BACKGROUND = (
    "The background may drift in ways that its empty frames do not show; record them for as long "
    "as the scan lasts, or both before and after it."
)
"""The first remedy if a scan with `Signal.drift` is left unexplained."""


def without_drift(
    signal: Signal, modes: Array, model: Model, noise: Array, grid: Grid, context: Context
) -> Signal:
    """The signal less the drift in each of its images.

    modes: (Q, P, C, K), the signal's `drift`. noise: (P, C, K), with the model's error.
    grid: the image's.
    """
    box = unknown_grid(model.sequence, grid, MARGIN).box
    points, maps = coarse_grid(box, SPACING * model.resolution, grid.axes, MOST_POINTS), {}
    weights = model.bins * np.sqrt(2) / noise
    strengths, doubt, power = np.linalg.norm(modes, axis=0) * weights, 0.0, 0.0
    for patch in np.flatnonzero(strengths.any(axis=(1, 2))):
        wanted, strength = np.zeros(noise.shape, bool), strengths[patch]
        wanted[patch] = (strength > 0) & (strength >= np.sort(strength, axis=None)[-ROWS:][0])
        columns = as_real(model.columns(points, wanted, context.threads) * weights[wanted])
        rows = as_real(modes[:, wanted] * weights[wanted])
        tracer = float(np.linalg.norm(signal.reference[wanted] * weights[wanted]))
        estimator, covariance = _estimator(columns, rows, TRACER_RANGE * tracer)
        maps[patch] = wanted[patch], estimator * weights[wanted].repeat(2)
        doubt, power = doubt + np.sum(covariance * (rows @ rows.T)), power + tracer**2
    if doubt > MOST_LEFT**2 * power:
        context.warn(
            "Part of the background's drift looks like tracer in the field of view, so amounts may "
            "wander. Check that the empty frames hold no tracer."
        )

    def subtract(spectra: Array) -> Array:
        spectra = spectra.astype(complex, order="C")
        for patch, (chosen, estimator) in maps.items():
            amounts = as_real(spectra[:, patch, chosen]) @ estimator.T
            drift = amounts @ as_real(modes[:, patch])
            spectra[:, patch] -= drift.view(complex).reshape(len(spectra), *chosen.shape)
        return spectra

    reference, clearest = subtract(np.array([signal.reference, signal.clearest.values]))
    return replace(
        signal,
        spectra=signal.spectra.map(subtract),
        reference=reference,
        clearest=replace(signal.clearest, values=clearest),
        drift=None,
    )


def _estimator(columns: Array, modes: Array, tracer: float) -> tuple[Array, Array]:
    """The map (Q, 2R) from data to the modes' amounts, and the covariance (Q, Q) of its error.

    columns: (N, 2R) of point samples. modes: (Q, 2R). tracer: the expected norm of its signal.
    """
    columns = columns * (min(tracer, LARGEST_SNR) / (np.linalg.norm(columns) or 1))
    unlike = np.linalg.solve(columns.T @ columns + np.eye(columns.shape[1]), modes.T).T
    covariance = np.linalg.inv(unlike @ modes.T + np.eye(len(modes)))
    return covariance @ unlike, covariance
