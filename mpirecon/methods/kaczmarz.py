"""`solver: kaczmarz`: the regularised, non-negative Kaczmarz method, as labs run it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mpirecon.arrays import Array
from mpirecon.config.reconstruction import Deconvolve
from mpirecon.context import Context
from mpirecon.data.signal import Signal
from mpirecon.errors import ParameterError
from mpirecon.methods.fit import Fit, fit_frames
from mpirecon.models.model import Model
from mpirecon.numerics.operator import TINY, as_real
from mpirecon.physics.grid import Grid

SWEEPS, RELATIVE_LAMBDA = 10, 1e-3  # the defaults of the customary recipe; λ as in `kaczmarz`
BLOCK_ROWS, FRAMES_PER_TASK = 128, 32  # enough for efficient matrix products; no effect on images
MOST_ENTRIES = 2**26  # complex, in all distinct patches: about 0.5 GB
COLUMNS_AT_ONCE = 2**21  # entries that the model computes in one call, to bound its memory
SAME_ROWS = 1e-4  # relative difference: rounding, in a patch that is another one shifted


class PatchRows(NamedTuple):
    """blocks: runs of rows (n, M), real or complex. voxels: (M,) their columns in the image.

    Patches that only differ by a shift share their blocks.
    """

    blocks: Sequence[Array]
    voxels: Array


def kaczmarz(
    signal: Signal, model: Model, grid: Grid, settings: Deconvolve, context: Context
) -> Fit:
    """Sweeps towards argmin |W (S ρ − spectrum)|² + λ |ρ|², with ρ real and ≥ 0 after each sweep.

    λ is `nu0` times the mean energy of a column of W S. The rows are taken patch by patch, channel
    by channel, and by rising frequency. With its defaults this is MPIReco.jl's customary recipe.
    """
    sequence, is_real = signal.sequence, settings.kaczmarz_rows == "real"
    in_band = sequence.omega / (2 * np.pi) >= settings.lowest_frequency(sequence.drive_frequencies)
    if not (used := signal.kept & model.bins & in_band).any():
        raise ParameterError(
            "deconvolve.kaczmarz_min_frequency", "no frequency above it is usable; lower it"
        )
    noise = signal.noise[used] if settings.kaczmarz_weighting else np.ones(used.sum())
    weights = (noise.min() / noise).repeat(1 + is_real)
    nu0 = RELATIVE_LAMBDA if settings.nu0 == "auto" else settings.nu0
    sweeps = SWEEPS if settings.iterations == "auto" else settings.iterations
    sweep = sweeper(
        _patch_rows(model, grid, used, is_real, context),
        weights,
        grid.voxels * len(model.names),
        nu0,
        sweeps,
        settings.positivity,
    )

    def solve(spectra: Array) -> Array:
        data = (spectra[:, used] / model.magnitude).astype(np.complex64)
        images = sweep(as_real(data) if is_real else data)
        return images.astype(float).reshape(-1, *model.image_shape(grid)) / grid.voxel_volume

    frames, reference = fit_frames(
        solve, signal.spectra, signal.reference, context.threads, FRAMES_PER_TASK
    )
    return Fit(
        frames, reference, grid, replace(settings, denoiser=None, nu0=nu0, iterations=sweeps)
    )


def _patch_rows(
    model: Model, grid: Grid, used: Array, is_real: bool, context: Context
) -> list[PatchRows]:
    """The `used` rows (P, C, K) over the model's magnitude, which suits single precision."""
    patches, distinct, entries = [], list[list[Array]](), 0
    step = max(COLUMNS_AT_ONCE // (grid.voxels * len(model.names) * BLOCK_ROWS), 1) * BLOCK_ROWS
    present = np.flatnonzero(used.any(axis=(1, 2)))
    for patch in context.track("Preparing the rows", present, len(present)):
        rows, parts = np.flatnonzero(used[patch]), []
        for start in range(0, len(rows), step):
            wanted = np.zeros_like(used)
            wanted[patch].flat[rows[start : start + step]] = True
            columns = model.columns(grid, wanted, context.threads)
            if not start:
                voxels = np.flatnonzero(columns.any(axis=1))
            if max(entries, len(rows) * len(voxels)) > MOST_ENTRIES:
                raise ParameterError(
                    "deconvolve.solver",
                    "the matrix is too large for Kaczmarz; raise deconvolve.kaczmarz_snr_threshold "
                    "or preprocess.snr_threshold, pick some preprocess.patches, or use auto",
                )
            columns = (columns[voxels] / model.magnitude).astype(np.complex64, copy=False)
            matrix = (as_real(columns) if is_real else columns).T
            parts += [matrix[n : n + BLOCK_ROWS].copy() for n in range(0, len(matrix), BLOCK_ROWS)]
        blocks = next((known for known in distinct if _are_same(known, parts)), parts)
        if blocks is parts:
            distinct.append(parts)
            entries += len(rows) * len(voxels)
        patches.append(PatchRows(blocks, voxels))
    return patches


def _are_same(first: Sequence[Array], second: Sequence[Array]) -> bool:
    return len(first) == len(second) and all(
        one.shape == other.shape and linalg.norm(one - other) <= SAME_ROWS * linalg.norm(one)
        for one, other in zip(first, second, strict=True)
    )


def sweeper(
    patches: Sequence[PatchRows],
    weights: Array,
    voxels: int,
    relative_lambda: float,
    sweeps: int,
    positive: bool,
) -> Callable[[Array], Array]:
    """The map from data (F, rows) to real images (F, voxels). It applies the rows' `weights`.

    A pass over some rows is a Gauss-Seidel step on (S Sᴴ + λ W⁻²) y = s. Solving with that
    matrix's lower triangle gives the very same iterates as a loop over the rows, in compiled code.
    """
    grams = [rows @ rows.conj().T for patch in patches for rows in patch.blocks]
    energy = weights**2 @ np.concatenate([gram.diagonal().real for gram in grams])
    damping = (
        (relative_lambda * energy / voxels / weights**2).clip(TINY, 1 / TINY).astype(np.float32)
    )
    runs = [slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, grams)]))]
    triangles = [
        np.asfortranarray(gram + np.diag(damping[run]))
        for gram, run in zip(grams, runs, strict=True)
    ]

    def sweep(data: Array) -> Array:
        images, dual = np.zeros((len(data), voxels), data.dtype), 0 * data
        for _ in range(sweeps):
            steps = zip(runs, triangles, strict=True)
            for patch in patches:
                in_patch = images[:, patch.voxels]
                for rows, (run, triangle) in zip(patch.blocks, steps, strict=False):
                    residual = data[:, run] - in_patch @ rows.T - damping[run] * dual[:, run]
                    change = linalg.solve_triangular(
                        triangle, residual.T, lower=True, check_finite=False
                    ).T
                    dual[:, run] += change
                    in_patch += (change.conj() @ rows).conj()
                images[:, patch.voxels] = in_patch
            images[:] = np.maximum(images.real, 0 if positive else -np.inf)
        return images.real

    return sweep
