"""The small linear model for self-calibration: the most informative bins on a coarse grid."""

from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import TINY, Array
from mpirecon.calibration.debye.evidence import stacked
from mpirecon.context import Context
from mpirecon.data.signal import Spectrum
from mpirecon.models.model import Model
from mpirecon.numerics.low_rank import principal_rows
from mpirecon.physics.cross_section import views_of
from mpirecon.physics.grid import Grid
from mpirecon.physics.line_sequence import LineSequence
from mpirecon.physics.sequence import ScanSequence

ROWS = {1: 400, 2: 400, 3: 700}  # by number of image axes; more patches get up to twice as many
MOST_PATCHES = 4
LINE_SAMPLES = 1000  # a line with shorter periods gets more patches, to have this many
MOST_POINTS = 2000
PROBES = 32
SPACING = 0.9  # kernel widths: point samples this close mimic any tracer to about 1e-4
MARGIN = 0.15  # of a patch's extent, at each border: tracer outside the trajectory is seen too


@dataclass(frozen=True, eq=False)
class CoarseModel:
    """R bins, by `channel` (index into the scan's) and `omega`, each divided by its noise.

    data: complex (R,). For an image c on the coarse grid they are basis @ images @ c, up to
    the unknown chain. basis: complex (R, rank). images: (rank, points), orthonormal.
    """

    data: Array
    basis: Array
    images: Array
    omega: Array
    channel: Array


def coarse_model(model: Model, spectrum: Spectrum, context: Context) -> CoarseModel:
    sequence, noise = model.sequence, np.where(model.bins, spectrum.noise, np.inf)
    whitened = spectrum.values / noise
    strongest = _informative_patches(sequence, np.linalg.norm(whitened, axis=(1, 2)))
    grid = _grid(sequence, strongest, model.resolution)
    is_line = isinstance(sequence, LineSequence)
    points = _scattered(grid) if is_line else grid.points()

    def spectra(at: Array, wanted: Array) -> Array:
        return model.point_spectra(at, wanted, context.threads)

    # Bins are picked by what the model expects of them: picking by the data would favour noise.
    candidates = np.isfinite(noise) & np.isin(range(sequence.patches), strongest)[:, None, None]
    probes = np.random.default_rng(0).permutation(points)[:PROBES]
    expected = np.zeros(noise.shape)
    expected[candidates] = np.linalg.norm(spectra(probes, candidates), axis=0) / noise[candidates]
    # A weak channel needs its share of the rows too, or its gain could not be found.
    expected /= np.maximum(expected.max(axis=(0, 2), keepdims=True), TINY)
    dimensions = 2 if views_of(sequence) else len(sequence.axes)  # a line sees projections
    count = min(ROWS[dimensions] * min(len(strongest), 2), candidates.sum())
    wanted = candidates & (expected >= np.sort(expected[candidates])[-count])

    columns = spectra(points, wanted) if is_line else model.columns(grid, wanted, context.threads)
    matrix = columns.T / noise[wanted][:, None]
    matrix /= max(np.linalg.norm(matrix), TINY)
    real = stacked(matrix)
    # Directions far below the noise, even if all the signal were as weak as the prior allows.
    floor = np.clip(1e-4 / max(np.linalg.norm(whitened[wanted]) ** 2, 1), 1e-13, 1e-8)
    if len(real) < len(points):
        values, vectors = principal_rows(real, floor)
        images = vectors @ real / np.sqrt(values)[:, None]
    else:
        images = principal_rows(real.T, floor)[1]
    basis = real @ images.T
    _, channel, bins = np.nonzero(wanted)
    basis = basis[: len(bins)] + 1j * basis[len(bins) :]
    return CoarseModel(whitened[wanted], basis, images, sequence.omega[bins], channel)


def _informative_patches(sequence: ScanSequence, strengths: Array) -> Array:
    """The strongest. Those of a line are taken from all round: like angles tell the same."""
    order = np.argsort(-strengths, kind="stable")
    if not isinstance(sequence, LineSequence):
        return order[:MOST_PATCHES]
    count = np.clip(LINE_SAMPLES // sequence.samples, MOST_PATCHES, 4 * MOST_PATCHES)
    return sequence.spread_out(order, count)


def _grid(sequence: ScanSequence, patches: Array, width: Array) -> Grid:
    margin = np.maximum(
        MARGIN * sequence.sweep, np.where(sequence.plane_distance > 0, 2 * width, 0)
    )
    boxes = sequence.covered_boxes[patches] + np.outer([-1, 1], margin)
    box = np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])
    spacing = np.minimum(SPACING * width, (box[1] - box[0]) / 8)
    while (grid := Grid.over(box, spacing, sequence.axes)).voxels > MOST_POINTS:
        spacing = spacing * 1.03
    return grid


def _scattered(grid: Grid) -> Array:
    """Seen along a line, the points of a grid would hide behind each other."""
    scatter = np.random.default_rng(0).uniform(-0.5, 0.5, (grid.voxels, 3))
    return grid.points() + scatter * grid.spacing * np.isin(range(3), grid.axes)
