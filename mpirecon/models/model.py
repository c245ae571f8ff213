"""The interface of a forward model, which is all that methods know of scanner and tracer."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.numerics.lattice import Lattice
from mpirecon.numerics.low_rank import Factors, cached_factors
from mpirecon.numerics.operator import Kronecker, Operator, Selection, as_complex
from mpirecon.numerics.threads import in_threads
from mpirecon.physics.grid import Grid
from mpirecon.physics.sequence import ScanSequence

MODES_AT_ONCE = 16  # images passed through the operator together, which bounds memory


class Model(ABC):
    """A linear map from tracer to data: spectrum = ∫ ρ(x) · point_spectra(x) dx.

    bins: bool (P, C, K), the entries of a spectrum that it predicts. They are its R rows.
    resolution: (3,) m, the width of its sharpest kernel. names: of its T tracers.
    region: (2, 3) m, the box outside which it knows nothing.
    own_grid: that on which it was measured, if it was. is_separable: if `mode_spectra` is quick.
    """

    tolerance = 3e-6  # of a factorisation: about the model's own accuracy
    precision: type = np.float64  # that which the model's own accuracy calls for
    is_separable = False

    def __init__(
        self, sequence: ScanSequence, channels: tuple[int, ...], resolution: Array
    ) -> None:
        self.sequence, self.channels, self.resolution = sequence, channels, resolution
        self.names: tuple[str, ...] = ("tracer",)
        self.region = np.outer([-np.inf, np.inf], np.ones(3))
        self.own_grid: Grid | None = None

    @property
    def bins(self) -> Array:
        return np.ones((self.sequence.patches, len(self.channels), len(self.sequence.omega)), bool)

    @property
    def phases(self) -> Array:
        """The phase factor (R,) that each row has at all positions, which solvers divide out."""
        return np.ones(self.bins.sum(), complex)

    @property
    def magnitude(self) -> float:
        """The typical size of a strong row for a unit moment, by which solvers scale it."""
        return float(self.sequence.drive_frequencies.max())

    def image_shape(self, grid: Grid) -> tuple[int, ...]:
        """Return the grid's shape, with a leading axis for the tracers if there are several."""
        return grid.shape if len(self.names) == 1 else (len(self.names), *grid.shape)

    @abstractmethod
    def operator(self, grid: Grid, dtype: type = np.float64, threads: int = 1) -> Operator:
        """Build the operator from images on `grid`, in moment per m³, to the `as_real` rows."""

    @abstractmethod
    def point_spectra(self, points: Array, wanted: Array, threads: int = 1) -> Array:
        """Compute the spectra of a unit moment at `points` (N, 3) m, by tracer: complex (T·N, W).

        `wanted` (P, C, K) marks W of the `bins`.
        """

    @abstractmethod
    def identity(self) -> list[object]:
        """List all that the model depends on, for cache keys."""

    def columns(self, grid: Grid, wanted: Array, threads: int = 1) -> Array:
        """Compute `point_spectra` at the centres of all voxels."""
        return self.point_spectra(grid.points(), wanted, threads)

    def on_lattice(self, lattice: Lattice, wanted: Array) -> Array:
        """Compute `point_spectra` at all nodes."""
        return self.point_spectra(lattice.points(), wanted)

    def mode_spectra(self, grid: Grid, modes: Sequence[Array], wanted: Array) -> Array:
        """Compute the spectra of all images that are a product of one profile along each axis.

        `modes` holds the profiles (n, voxels) along x, y and z, in moment per m³.
        """
        operator = self.operator(grid, np.float32)
        images = Kronecker([np.eye(len(self.names), dtype=np.float32), *modes], operator.shape)
        rows = Selection(wanted[self.bins].repeat(2)) @ operator

        def spectra(indices: Array) -> Array:
            return rows.forward(images.adjoint(indices[:, None] == np.arange(images.rows)))

        return as_complex(in_threads(spectra, np.arange(images.rows), 1, MODES_AT_ONCE))

    def factors(self, grid: Grid, context: Context) -> Factors:
        """Return the operator's truncated factorisation, from the cache if it is there."""
        key = ["model", *self.identity(), *grid.identity()]
        return cached_factors(key, lambda: self.operator(grid), self.tolerance, context)

    def unmodelled_signal(self, image: Array, grid: Grid) -> Array:
        """Estimate the magnitude (P, C, K) of an image's signal that `spectrum` leaves out."""
        return np.zeros(self.bins.shape)

    def spectrum(self, image: Array, grid: Grid) -> Array:
        """Predict one image's spectrum: complex (P, C, K), 0 outside `bins`."""
        spectrum = np.zeros(self.bins.shape, complex)
        spectrum[self.bins] = as_complex(self.operator(grid, self.precision).forward(image[None]))[
            0
        ]
        return spectrum
