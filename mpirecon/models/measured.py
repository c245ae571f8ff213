"""A measured system matrix."""

import itertools

import numpy as np
from scipy import fft

from mpirecon.arrays import Array
from mpirecon.data.measured_rows import MeasuredRows
from mpirecon.data.signal import Spectrum
from mpirecon.models.table import Table, TableModel
from mpirecon.models.warping import measured_tables
from mpirecon.numerics.lattice import Lattice
from mpirecon.physics.grid import Grid
from mpirecon.physics.sequence import ScanSequence

FINEST_COSINES = 2  # along an axis, taken to hold only a row's noise and interpolation error
MIN_SNR = 1.3  # RMS over the noise; a border layer below it is taken to hold no signal
_NEIGHBOUR = {0: 1, -1: -2}


class MeasuredModel(TableModel):
    """A measured system matrix as a model. Its unit of moment is the calibration's sample.

    With `sharpen` the blur of the sample's extent is undone, so that it describes true points.
    """

    def __init__(
        self,
        sequence: ScanSequence,
        channels: tuple[int, ...],
        resolution: Array,
        rows: MeasuredRows,
        sharpen: bool = True,
    ) -> None:
        super().__init__(sequence, channels, resolution)
        single = np.array([len(coordinates) == 1 for coordinates in rows.coordinates])
        extent = np.where(single, sequence.plane_distance, rows.sample_size * sharpen)
        lattice = Lattice(rows.coordinates, tuple(extent.tolist()))
        self._tables = measured_tables(sequence, lattice, rows)
        self._rows, self._bins = rows, np.array([patch.bins for patch in rows.patches])
        boxes = np.array([table.lattice.box for table in self._tables])
        self.region = np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])
        imaged = np.isin(range(3), sequence.axes)
        spacing = np.where(single, extent, np.ptp(lattice.box, axis=0) / lattice.shape)
        box = np.where(imaged, self.region, sequence.covered)
        self.own_grid = Grid.over(box, spacing, sequence.axes)

    @property
    def bins(self) -> Array:
        return self._bins

    @property
    def magnitude(self) -> float:
        values = self._rows.patches[0].values
        return float(abs(values[len(values) // 2]).max()) or 1.0

    @property
    def tables(self) -> list[Table]:
        return self._tables

    def error(self, spectrum: Spectrum) -> Array:
        """Estimate the error (P, C, K) that the matrix's noise and coarse steps give such data.

        Both show in the finest cosines over its positions, and both scale with the norm of the
        amounts.
        """
        error, powers = np.zeros(self._bins.shape), np.zeros(self._bins.shape)
        found: dict[int, tuple[Array, Array]] = {}
        for index, (patch, table) in enumerate(zip(self._rows.patches, self._tables, strict=True)):
            if id(patch) not in found:
                roughness = np.maximum(_roughness(table), patch.noise)
                found[id(patch)] = roughness, _root_mean_square(table.values) ** 2
            error[index, patch.bins], powers[index, patch.bins] = found[id(patch)]
        squared_snr = powers / spectrum.noise**2
        # Normalised rows are nearly orthogonal, so the strongest ones tell the amounts' norm.
        count = max(min(len(self._tables[0].values) // 2, int((squared_snr[0] > 0).sum()) // 2), 1)
        strong = (squared_snr > 0) & (
            squared_snr >= np.sort(squared_snr.reshape(len(squared_snr), -1))[:, -count, None, None]
        )
        excess = np.maximum(abs(spectrum.values[strong]) ** 2 - spectrum.noise[strong] ** 2, 0)
        return error * np.sqrt(np.sum(excess / powers[strong]) / max(strong.sum(), 1))

    def unmodelled_signal(self, image: Array, grid: Grid) -> Array:
        """Estimate the signal's magnitude (P, C, K) from tracer beyond a shifted patch's matrix.

        Each row is taken to keep decaying there as it does over the matrix's last step.
        """
        points = grid.points()
        is_known = ((points >= self.region[0]) & (points <= self.region[1])).all(axis=1)
        amounts = (image.clip(0).ravel() * is_known * grid.voxel_volume).reshape(grid.size)
        sizes = np.zeros(self._bins.shape)
        for size, patch, table in zip(sizes, self._rows.patches, self._tables, strict=True):
            for axis, end in itertools.product(grid.axes, (0, -1)):
                if len(nodes := table.lattice.nodes[axis]) == 1:
                    continue
                step = nodes[end] - nodes[_NEIGHBOUR[end]]
                steps = (grid.coordinates(axis) - nodes[end]) / step
                layers = np.moveaxis(amounts, axis, 0)[steps > 0.5].sum(axis=(1, 2))
                if layers.any():
                    edge, fading = _edge(table, patch.noise, axis, end)
                    size[patch.bins] += edge * (fading[:, None] ** steps[steps > 0.5] @ layers)
        return sizes

    def identity(self) -> list[object]:
        parts = [(*table.lattice.nodes, table.lattice.extent) for table in self._tables]
        values = {id(table.values): table.values for table in self._tables}
        return [
            "measured",
            self._bins,
            *(item for part in parts for item in part),
            [[*values].index(id(table.values)) for table in self._tables],
            *values.values(),
        ]


def _edge(table: Table, noise: Array, axis: int, end: int) -> tuple[Array, Array]:
    """Return each row's RMS above noise (R,) in an end layer, and its decay (R,) per step there."""
    values = table.values.reshape(*table.lattice.shape, -1)
    last, before = (
        _root_mean_square(values.take(index, axis).reshape(-1, len(noise)))
        for index in (end, _NEIGHBOUR[end])
    )
    clear = np.sqrt(np.maximum(last**2 - (MIN_SNR * noise) ** 2, 0))
    return clear, np.minimum(last / np.maximum(before, 1e-300), 1)


def _roughness(table: Table) -> Array:
    """Return the RMS (R,) of each row's finest cosines along its roughest axis."""
    values, sizes = (
        table.values.reshape(*table.lattice.shape, -1),
        [np.zeros(table.values.shape[1])],
    )
    for axis, count in enumerate(table.lattice.shape):
        if count > 2 * FINEST_COSINES:
            cosines = fft.dct(np.eye(count, dtype=np.float32), norm="ortho", axis=0)
            finest = np.tensordot(cosines[-FINEST_COSINES:], values, (1, axis))
            sizes.append(_root_mean_square(finest.reshape(-1, values.shape[-1])))
    return np.max(sizes, axis=0)


def _root_mean_square(values: Array) -> Array:
    scale = float(abs(values[len(values) // 2]).max()) or 1.0  # keeps the squares within float32
    return scale * np.sqrt(np.mean(abs(values / scale) ** 2, axis=0), dtype=float)
