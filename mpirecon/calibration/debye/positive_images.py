"""Positive images of a scan by the paper's model, for any diameter of the cores."""

from dataclasses import replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.calibration.dictionary import between_sizes
from mpirecon.calibration.objects.coarse_view import CoarseView
from mpirecon.calibration.objects.folded_table import FoldedTable
from mpirecon.calibration.objects.positive_fit import Sources
from mpirecon.context import Context
from mpirecon.data.estimates import Estimates
from mpirecon.data.signal import Signal
from mpirecon.models.noise import NoiseModel
from mpirecon.numerics.operator import as_real
from mpirecon.physics.debye import relaxation
from mpirecon.physics.particles import Material, Species

ROWS = {1: 200, 2: 500, 3: 700}  # by the tables' axes
OUTSIDE_GAIN = 0.85  # the share of χ² that must be left at most, to believe in tracer outside
TABLE_ERROR = 0.012  # the share of a row that coarse tables and sources may miss
TOLERANCE = 1e-4  # of χ², whose slope by the diameter is wanted
TYPICAL = Species(20e-9)


class PositiveImages:
    """The R most informative rows of a `CoarseView`, at `omega`, each divided by its noise."""

    def __init__(
        self, signal: Signal, material: Material, context: Context, error: float = TABLE_ERROR
    ) -> None:
        spectrum, self._omega = signal.clearest, signal.sequence.omega
        self._view = view = CoarseView(
            signal.sequence, signal.channels, spectrum, material, context
        )
        self.has_outside = False
        noise = NoiseModel.around(spectrum.values, spectrum.noise, error).deviation[view.bins]
        # Bins are picked by what the model expects of them: picking by the data would favour noise.
        expected = np.linalg.norm(view.values(TYPICAL), axis=0) / noise
        count = min(ROWS[view.dimensions], (expected > 0).sum())
        self._rows = np.sort(np.argsort(-expected)[:count])
        _, self._channel, self._indices = (along[self._rows] for along in np.nonzero(view.bins))
        self.omega = self._omega[self._indices]
        self.data = (spectrum.values[view.bins] / noise)[self._rows]
        # The χ² that the tables' error is allowed, and that a cleaner scan would otherwise lack.
        self._allowance = float(
            np.sum(1 - (spectrum.noise[view.bins][self._rows] / noise[self._rows]) ** 2)
        )
        self._weights = (1 / (noise[self._rows] * expected.max())).astype(np.float32)
        self._folding = view.folding.of_rows(self._rows)
        self._tables: dict[Species, Array] = {}

    def table(self, species: Species) -> Array:
        """Complex64 (n, R), at the nodes of the view's folding."""
        if species not in self._tables:
            values = self._view.values(species)
            self._tables[species] = values.take(self._rows, axis=1) * self._weights
        return self._tables[species]

    def fit_debye(
        self,
        estimates: Estimates,
        diameter: float,
        near: Sources | None = None,
        allowed: Array | bool = True,
    ) -> Sources:
        """The best image that is not negative, with τ and the chain of `estimates`."""
        response = estimates.chain.response(self._omega) * relaxation(self._omega, estimates.tau)
        pairs = zip(*between_sizes(diameter), strict=True)
        table = np.asarray(sum(self.table(species) * np.float32(share) for species, share in pairs))
        weights = response[self._channel, self._indices][None]
        seen = FoldedTable(self._folding, table[:, None], np.eye(1), weights)
        data = as_real(self.data[None])[0]
        found = self._view.fits[self.has_outside](
            seen, data, near, tolerance=TOLERANCE, allowed=allowed
        )
        return replace(found, cost=found.cost + self._allowance)

    def smoothed(self, sources: Sources) -> Array:
        return self._view.fits[self.has_outside].smoothed(sources)

    def look_outside(self, estimates: Estimates, diameter: float, larger: float = 1) -> Sources:
        """Admit sources far outside from now on, if this fit needs them.

        They can also make up for cores that are too small. So it does not need them if cores that
        are `larger` by that factor do as well without.
        """
        self.has_outside = False
        inside = self.fit_debye(estimates, diameter)
        if inside.cost < 1.05 * len(self.data):
            return inside
        rival = self.fit_debye(estimates, larger * diameter, inside) if larger > 1 else inside
        self.has_outside = True
        wider = self.fit_debye(estimates, diameter)
        self.has_outside = wider.cost < min(OUTSIDE_GAIN * inside.cost, rival.cost)
        return wider if self.has_outside else inside
