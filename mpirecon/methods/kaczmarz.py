"""`solver: kaczmarz`: the regularised, non-negative Kaczmarz method, as labs run it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mpirecon.arrays import Array
from mpirecon.config.reconstruction import Deconvolve
from mpirecon.context import Context
from mpirecon.data.signal import Signal
from mpirecon.errors import ParameterError
from mpirecon.methods.fit import Fit, Settled, fit_frames
from mpirecon.models.model import Model
from mpirecon.numerics.operator import as_real
from mpirecon.numerics.threads import in_threads
from mpirecon.physics.grid import Grid

SWEEPS, RELATIVE_LAMBDA = 10, 1e-3  # the defaults of the customary recipe; λ as in `kaczmarz`
BLOCK_ROWS, FRAMES_PER_TASK = 128, 32  # enough for efficient matrix products; no effect on images
MOST_ENTRIES = 2**26  # complex, in all distinct patches: about 0.5 GB
COLUMNS_AT_ONCE = 2**21  # entries that the model computes in one call, to bound its memory
SAME_ROWS = 1e-4  # relative difference: rounding, in a patch that is another one shifted


@dataclass(frozen=True, eq=False)
class PatchRows:
    """blocks: runs of rows (n, M), real or complex. voxels: (M,) their columns in the image.

    weights: one for each row. Patches that only differ by a shift share their blocks.
    """

    blocks: Sequence[Array]
    voxels: Array
    weights: Array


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
        raise ParameterError("deconvolve.kaczmarz_min_frequency", "it leaves no row; lower it")
    weights = 1 / signal.noise if settings.kaczmarz_weighting else np.ones(used.shape)
    patches, unit = _patch_rows(model, grid, used, weights / weights[used].max(), is_real, context)
    nu0 = RELATIVE_LAMBDA if settings.nu0 == "auto" else settings.nu0
    sweeps = SWEEPS if settings.iterations == "auto" else settings.iterations
    shape = model.image_shape(grid)
    solver = Kaczmarz(patches, int(np.prod(shape)), nu0, sweeps, settings.positivity)

    def solve(spectra: Array) -> Array:
        data = (spectra[:, used] / unit).astype(np.complex64)
        images = in_threads(
            solver, as_real(data) if is_real else data, context.threads, FRAMES_PER_TASK
        )
        return images.astype(float).reshape(-1, *shape) / grid.voxel_volume

    frames, reference = fit_frames(solve, signal.spectra, signal.reference, shape)
    return Fit(frames, reference, grid, Settled(None, nu0, "kaczmarz", sweeps))


def _patch_rows(
    model: Model, grid: Grid, used: Array, weights: Array, is_real: bool, context: Context
) -> tuple[list[PatchRows], float]:
    """The `used` rows (P, C, K), in multiples of a unit that suits single precision."""
    patches, distinct, unit, entries = [], list[list[Array]](), 0.0, 0
    voxel_count = int(np.prod(model.image_shape(grid)))
    step = max(COLUMNS_AT_ONCE // (voxel_count * BLOCK_ROWS), 1) * BLOCK_ROWS
    for patch in context.track("Preparing the rows", range(len(used)), len(used)):
        if not (rows := np.flatnonzero(used[patch])).size:
            continue
        parts = []
        for start in range(0, len(rows), step):
            wanted = np.zeros_like(used)
            wanted[patch].flat[rows[start : start + step]] = True
            columns = model.columns(grid, wanted, context.threads)
            if not start:
                voxels, unit = np.flatnonzero(columns.any(axis=1)), unit or abs(columns).max()
                _check_size(len(rows) * len(voxels))
            columns = (columns[voxels] / (unit or 1)).astype(np.complex64, copy=False)
            matrix = (as_real(columns) if is_real else columns).T
            parts += [matrix[n : n + BLOCK_ROWS].copy() for n in range(0, len(matrix), BLOCK_ROWS)]
        blocks = next((known for known in distinct if _are_same(known, parts)), parts)
        if blocks is parts:
            distinct.append(parts)
            _check_size(entries := entries + len(rows) * len(voxels))
        patches.append(PatchRows(blocks, voxels, weights[patch][used[patch]].repeat(1 + is_real)))
    return patches, float(unit or 1)


def _check_size(entries: int) -> None:
    if entries > MOST_ENTRIES:
        raise ParameterError(
            "deconvolve.solver",
            "the matrix is too large for Kaczmarz; raise deconvolve.kaczmarz_snr_threshold or "
            "preprocess.snr_threshold, pick some preprocess.patches, or use auto",
        )


def _are_same(first: Sequence[Array], second: Sequence[Array]) -> bool:
    return len(first) == len(second) and all(
        one.shape == other.shape and linalg.norm(one - other) <= SAME_ROWS * linalg.norm(one)
        for one, other in zip(first, second, strict=True)
    )


class Kaczmarz:
    """Maps data (F, rows) to real images (F, voxels). The data are not weighted beforehand.

    A pass over some rows is a Gauss-Seidel step on (S Sᴴ + λ W⁻²) y = s. Solving with that
    matrix's lower triangle gives the very same iterates as a loop over the rows, in compiled code.
    """

    def __init__(
        self,
        patches: Sequence[PatchRows],
        voxels: int,
        relative_lambda: float,
        sweeps: int,
        positive: bool,
    ) -> None:
        self._patches, self._voxels = patches, voxels
        self._sweeps, self._floor = sweeps, 0 if positive else -np.inf
        blocks = {id(rows): rows for patch in patches for rows in patch.blocks}
        products = {key: rows @ rows.conj().T for key, rows in blocks.items()}
        grams = [products[id(rows)] for patch in patches for rows in patch.blocks]
        squares = np.concatenate([patch.weights for patch in patches]) ** 2
        energy = squares @ np.concatenate([gram.diagonal().real for gram in grams])
        self._damping = (relative_lambda * energy / voxels / squares).clip(1e-30, 1e30).astype("f4")
        ends = np.cumsum([len(gram) for gram in grams])
        self._steps = [
            (
                run := slice(end - len(gram), end),
                np.asfortranarray(gram + np.diag(self._damping[run])),
            )
            for end, gram in zip(ends, grams, strict=True)
        ]

    def __call__(self, data: Array) -> Array:
        images, dual = np.zeros((len(data), self._voxels), data.dtype), 0 * data
        for _ in range(self._sweeps):
            steps = iter(self._steps)
            for patch in self._patches:
                in_patch = images[:, patch.voxels]
                for rows, (run, triangle) in zip(patch.blocks, steps, strict=False):
                    residual = data[:, run] - in_patch @ rows.T - self._damping[run] * dual[:, run]
                    change = linalg.solve_triangular(
                        triangle, residual.T, lower=True, check_finite=False
                    ).T
                    dual[:, run] += change
                    in_patch += (change.conj() @ rows).conj()
                images[:, patch.voxels] = in_patch
            images[:] = np.maximum(images.real, self._floor)
        return images.real
