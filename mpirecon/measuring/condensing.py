"""From a scan's spectra to the few hundred values in each frame that tell of its tracer."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mpirecon.arrays import Array
from mpirecon.calibration.model_choice import ModelChoice
from mpirecon.data.condensed_scan import CondensedScan
from mpirecon.data.frames import Frames
from mpirecon.data.signal import Signal
from mpirecon.measuring.estimator import Estimator
from mpirecon.measuring.scene import ENTRY, SceneFit
from mpirecon.models.model import Model
from mpirecon.numerics.condensing import row_energies
from mpirecon.numerics.operator import Diagonal, as_real
from mpirecon.numerics.quadratic import descend_positive
from mpirecon.numerics.resampling import coarse_grid
from mpirecon.numerics.threads import gram, product
from mpirecon.physics.grid import Grid

CELL, CELLS_ACROSS = 0.7, 22  # a cell is at most so many kernel widths, and so many span a patch
MOST_CELLS, MOST_BINS, MOST_VALUES = 4000, 1700, 1000  # they bound time, memory and the file's size
LOST = 1e-4  # of the strongest cell's energy may be left out of any cell
STRONG_BINS = 300  # from which the model's error is estimated
LARGEST_ERROR = 0.2  # as a share of the signal; a weak scan's noise must not pass for more
COHERENCE = 1.7  # an error that is alike in related bins does this much more harm than noise
VOLUME_HAZE = 0.1  # of that error's energy looks like tracer, since few positions sample a volume
SAMPLED_FRAMES = 16  # of a series, to find tracer that is too brief to show in the mean
SNR_RANGE = (10.0, 300.0)  # at which a weak series' frames, and its mean at most, are taken


class Condensed(NamedTuple):
    """estimator: whose scan holds some of the frames. project: from spectra to their data (F, R).

    sources: bool (K, cells), those of the scene that are significant.
    """

    estimator: Estimator
    project: Callable[[Array], Array]
    sources: Array


def condense(
    signal: Signal, choice: ModelChoice, grid: Grid, units: Array, threads: int
) -> Condensed:
    """Weigh the bins, find the scene, and prepare the projection of every frame.

    grid: where tracer may be. units: (T,), the amount that a unit moment of each tracer is.
    """
    model = choice.model
    box = np.where(grid.size > 1, np.clip(grid.box, *model.region), grid.box)
    spacing = np.minimum(CELL * model.resolution, model.sequence.sweep.max() / CELLS_ACROSS)
    lattice = coarse_grid(box, spacing, grid.axes, MOST_CELLS // len(model.names))
    shape = (len(model.names), *lattice.size.tolist())
    wanted = _strong_bins(model, lattice, choice.noise_model.deviation, threads)
    bins, measured = np.flatnonzero(wanted), choice.noise_model.measured[wanted]
    columns = model.columns(lattice, wanted, threads) * (np.sqrt(2) / measured)
    sizes = abs(columns.reshape(len(model.names), -1)).max(axis=1).repeat(lattice.voxels)[:, None]
    columns = (columns / sizes).astype(np.complex64)  # of order 1, whatever the signal's unit
    reference = signal.reference[wanted] * (np.sqrt(2) / measured)
    stated = choice.noise_model.deviation[wanted] / measured
    weights = _variances(columns, reference, stated, shape) ** -0.5
    rows = as_real(columns * weights.astype(np.float32))
    basis, noise = _spanning(rows, threads), weights.repeat(2) ** 2
    whitening, amounts = (
        weights * np.sqrt(2) / measured,
        sizes / units.repeat(lattice.voxels)[:, None],
    )

    def project(spectra: Array) -> Array:
        taken = spectra.reshape(len(spectra), -1).take(bins, axis=1)
        return as_real((taken * whitening).astype(np.complex64)) @ basis

    response, data = product(rows, basis, threads) * amounts, project(signal.reference[None])
    scene = SceneFit(response, shape)(data[0])
    haze = VOLUME_HAZE * (len(grid.axes) == 3)
    turn = _for_hidden_error(response, data[0] - scene @ response, np.sum(1 - noise), haze)
    if turn is not None:
        basis, response, data = (each @ turn for each in (basis, response, data))
        scene = SceneFit(response, shape)(data[0])
    shares = noise @ basis**2
    strength, mean = max(float(np.sum(data**2) - shares.sum()), SNR_RANGE[0] ** 2), data
    if signal.spectra.count > 1:  # so that a weak frame can be given less of the model's error
        shares, turn = linalg.eigh((basis.T * noise.astype(np.float32)) @ basis, driver="evd")
        basis, response = basis @ turn, response @ turn
        scene, data, mean = _of_series(signal, project, SceneFit(response, shape), strength)
    scan = CondensedScan(
        lattice,
        model.names,
        response,
        Frames.of(data),
        scene,
        shares.clip(0, 1),
        strength,
        choice.scale_deviation,
    )
    estimator = Estimator.of(scan)
    return Condensed(estimator, project, estimator.significant(np.vstack([data, mean])))


def _strong_bins(model: Model, lattice: Grid, deviation: Array, threads: int) -> Array:
    """Mark (P, C, K) the bins in which tracer anywhere would stand out most."""
    used = model.bins & np.isfinite(deviation)
    if used.sum() <= MOST_BINS:
        return used
    weights = deviation[used].min() / deviation[model.bins] / lattice.voxel_volume / model.magnitude
    operator = Diagonal(weights.astype(np.complex64)) @ model.operator(lattice, np.float32, threads)
    energies = np.zeros(used.shape)
    energies[model.bins] = row_energies(operator).reshape(-1, 2).sum(axis=1)
    return energies > np.sort(energies, axis=None)[-MOST_BINS - 1]


def _variances(columns: Array, data: Array, stated: Array, shape: tuple[int, ...]) -> Array:
    """Of each bin's noise and model error, as a first scene's residual shows that error.

    variance = 1 + (α · amount · the bin's RMS over all places)² + β² · (stated² − 1), with α and
    β of greatest likelihood. `stated` is the deviation that the model came with, over the noise.
    `columns` (cells, bins) and `data` (bins,) have a noise of 1 in the real and imaginary part.
    """
    typical = np.sqrt(np.mean(abs(columns.reshape(shape[0], -1, len(data))) ** 2, axis=1) / 2)
    strong = np.argsort(-typical.max(axis=0) / stated)[:STRONG_BINS]
    scene = SceneFit(as_real(columns[:, strong] / stated[strong]), shape)(
        as_real(data[None, strong] / stated[strong])[0]
    )
    amounts = scene.reshape(shape[0], -1).sum(axis=1)
    parts = np.array([(LARGEST_ERROR * amounts @ typical) ** 2, stated**2 - 1])
    excess = abs(data[strong] - scene @ columns[:, strong]) ** 2 / 2 - 1
    variances, errors = stated**2, np.zeros(2)
    for _ in range(5):  # iteratively reweighted least squares
        scaled = parts[:, strong] / variances[strong]
        errors = descend_positive(scaled @ scaled.T, scaled @ (excess / variances[strong]), errors)
        variances = 1 + errors.clip(0, 1) @ parts
    return 1 + COHERENCE**2 * (variances - 1)


def _spanning(rows: Array, threads: int) -> Array:
    """Orthonormal columns (values, R) that span `rows` (cells, values), by pivoted Cholesky."""
    products = gram(rows, threads)
    _, order, rank, _ = linalg.lapack.spstrf(products.T, LOST * products.max(), overwrite_a=True)
    chosen = rows[order[: min(rank, MOST_VALUES)] - 1]
    return linalg.qr(chosen.T, mode="economic", check_finite=False)[0]


def _for_hidden_error(response: Array, residual: Array, errors: float, haze: float) -> Array | None:
    """What whitens (R, R) the data again, for the error that a scene takes up as false tracer.

    That is tracer of either sign in any cell, with the share `haze` of the energy of the model's
    `errors` in all bins. The excess of the scene's `residual` (R,) over chance adds to that share,
    and to the noise.
    """
    excess = max(np.mean(residual**2) - 1 - ENTRY * np.sqrt(2 / len(residual)), 0)
    if not excess + haze:
        return None
    overlaps = response.T @ response
    covariance = (excess + haze) * errors * overlaps / overlaps.trace()
    covariance += (1 + excess) * np.eye(len(overlaps))
    return linalg.inv(linalg.cholesky(covariance)).astype(np.float32)


def _of_series(
    signal: Signal, project: Callable[[Array], Array], fit: SceneFit, strength: float
) -> tuple[Array, Array, Array]:
    """The scene, the data (F, R) of some frames, and their mean's.

    The scene is that of the mean, made as strong as the reference.
    """
    spectra, kept = signal.spectra, signal.kept
    mean = project(signal.clearest.values[None] * kept)
    snr = max(float(np.linalg.norm(mean)), 1e-30)
    gain = float(np.median(signal.noise[kept] / signal.clearest.noise[kept]))
    gain = min(gain, max(strength**0.5, SNR_RANGE[1]) / snr)
    picks = np.unique(np.linspace(0, spectra.count - 1, SAMPLED_FRAMES).astype(int))
    sampled = [signal.reference[None], *(spectra.read(pick, pick + 1) for pick in picks)]
    scene = fit(gain * mean[0]) * (strength**0.5 / (gain * snr))
    return scene, project(np.concatenate(sampled)), gain * mean
