"""Coarse tables of any species for a scan's strongest patch, on which estimates are made."""

from functools import cached_property

import numpy as np

from mpirecon.arrays import Array
from mpirecon.calibration.dictionary import TYPICAL, Dynamics
from mpirecon.calibration.objects.positive_fit import PositiveFit
from mpirecon.context import Context
from mpirecon.data.signal import Spectrum
from mpirecon.models.choice import layout_of, table_model
from mpirecon.models.line_layout import LineLayout
from mpirecon.models.mirrors import MIRRORS, Folding
from mpirecon.models.mixture import Fineness, Layout
from mpirecon.models.model import Model
from mpirecon.physics.line_sequence import LineSequence
from mpirecon.physics.particles import Material, Species, Tracer
from mpirecon.physics.point_spectra import point_spectra
from mpirecon.physics.scanner import Scanner
from mpirecon.physics.sequence import ScanSequence

COARSE = {
    1: Fineness(8e-4, 200, 200),
    2: Fineness(1.3e-3, 1100, 700),
    3: Fineness(2e-3, 6000, 900, 0.2),
}
"""By the number of image axes."""
ANGLES = 24  # of a line in a plane, where one angle tells too little
MARGINS = (0.06, 0.5)  # of the sweep, beyond the trajectory: without and with tracer outside
PROBES, TURN = 12, 0.01  # positions and rad, from which a drive phase's effect on a row is found


class CoarseView:
    """bins: bool (P, C, K), the R rows of its tables. dimensions: the number of their axes.

    fits: of positive sources, without and with tracer outside the field of view.
    folding, whole: of the tables of `values` and of `sampled`.
    dynamics: none unless one table serves all patches, and few in a volume.
    """

    def __init__(
        self,
        sequence: ScanSequence,
        channels: tuple[int, ...],
        spectrum: Spectrum,
        material: Material,
        context: Context,
    ) -> None:
        self.sequence, self.channels, self.material = sequence, channels, material
        self._layout = layout = layout_of(sequence, channels, COARSE, context)
        seen = layout.views.section if isinstance(layout, LineLayout) else sequence
        is_shared = seen.gradient.ndim == 2
        strengths = np.linalg.norm(spectrum.values / spectrum.noise * layout.bins, axis=(1, 2))
        self._patches = np.argsort(-strengths, kind="stable")[:1]
        lattice = layout.lattices[self._patches[0]]
        if isinstance(layout, Layout):  # a distorted field only moves the sources, which are free
            seen = sequence if sequence.is_uniform else sequence.uniform
            lattice = layout.uniform_lattices[self._patches[0]]
        elif isinstance(sequence, LineSequence) and len(seen.axes) < len(sequence.axes) == 2:
            seen, self._patches = sequence, sequence.spread_out(np.argsort(-strengths), ANGLES)
            lattice = Layout(sequence, channels, COARSE[2], context).lattices[0]
        self._lattice, self.dimensions = lattice, len(seen.axes)
        self.dynamics: Dynamics = (
            "none" if not is_shared else "few" if self.dimensions == 3 else "all"
        )
        self.identity = [*layout.identity, material]
        self.bins = layout.bins & np.isin(range(sequence.patches), self._patches)[:, None, None]
        self.folding = self.whole = Folding.of(
            lattice.shape, np.zeros((len(MIRRORS), self.bins.sum()))
        )
        if isinstance(layout, Layout):
            self.folding = layout.folding(Tracer(()), self._patches[0])
        self.fits = [
            PositiveFit(lattice, seen.covered + np.outer([-1, 1], margin * seen.sweep))
            for margin in MARGINS
        ]

    def model(self, tracer: Tracer) -> Model:
        """Of all patches, from the tables of its species."""
        return table_model(self._layout, tracer, by_species=True)

    def values(self, species: Species) -> Array:
        """Complex64 (n, R), as `folding` needs them. The species has no fixed easy axis."""
        tracer = Tracer((species,), self.material)
        if isinstance(self._layout, Layout):
            return self._layout.folded_values(tracer, self._patches[0])
        if len(self._patches) == 1:
            return self._layout.values(tracer)[self._patches[0]]
        return table_model(self._layout, tracer).point_spectra(self._lattice.points(), self.bins)

    def sampled(self, model: Model) -> Array:
        """Any model's table over its magnitude: complex64 (N, R), 0 in the rows that it lacks."""
        wanted, lattice = self.bins & model.bins, self._lattice
        values = np.zeros((int(np.prod(lattice.shape)), self.bins.sum()), np.complex64)
        values[:, wanted[self.bins]] = model.on_lattice(lattice, wanted) / model.magnitude
        return values

    @cached_property
    def mixing_orders(self) -> Array:
        """(3, K): by how much each bin turns with each drive's phase."""
        sequence, wanted = self.sequence, np.asarray(self.bins.any(axis=(1, 2)))
        orders = np.zeros((3, len(sequence.omega)))
        if len(sequence.drive_axes) < 2 or sequence.gradient.ndim > 2:
            return orders
        low, high = sequence.patch_boxes[wanted.argmax()]
        points = np.random.default_rng(0).uniform(low, high, (PROBES, 3))

        def spectra(phases: Array) -> Array:
            turned, tracer = Scanner(drive_phase=phases).apply(sequence), Tracer((TYPICAL,))
            values = point_spectra(turned, points, tracer, self.channels, wanted[:, None, None])
            return values.reshape(-1, len(sequence.omega)).astype(complex)

        plain = spectra(np.zeros(3)).conj()
        for axis in sequence.drive_axes:
            orders[axis] = np.angle(np.sum(plain * spectra(TURN * np.eye(3)[axis]), 0)) / TURN
        return orders
