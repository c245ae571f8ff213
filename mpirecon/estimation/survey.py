"""What each kind of particle would give in a scan's most telling bins."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.calibration.positive_fit import PositiveFit, Sources
from mpirecon.context import Context
from mpirecon.data.estimates import Estimates, ReceiveChain
from mpirecon.data.signal import Signal
from mpirecon.models.choice import layout_of, table_model
from mpirecon.models.line_layout import LineLayout
from mpirecon.models.mixture import Fineness, Layout
from mpirecon.numerics.operator import as_real
from mpirecon.physics.line_sequence import LineSequence
from mpirecon.physics.particles import Material, Species, Tracer

COARSE = {1: Fineness(8e-4, 200, 200), 2: Fineness(1.3e-3, 1100, 700), 3: Fineness(2e-3, 6000, 900)}
"""By the number of image axes."""
ROWS = {1: 200, 2: 500, 3: 700}
ANGLES = 24  # of a line in a plane
MARGINS = (0.06, 0.5)  # of the sweep, beyond the trajectory: without and with tracer outside
OUTSIDE_GAIN = 0.85  # the share of χ² that must be left at most, to believe in that
LADDER = 20e-9 * 1.11 ** np.arange(-6, 7)
"""The diameters that are tabulated. Others are interpolated."""
HIGHEST_SNR = 6000  # a cleaner scan is given noise, or the tables' own errors would decide
TYPICAL = Species(20e-9)


class Survey:
    """R bins of the strongest patch, by `channel` and `omega`, each divided by its noise.

    One angle of a line in a plane tells too little, so there they are of several, all round.
    """

    def __init__(self, signal: Signal, material: Material, context: Context) -> None:
        sequence, spectrum = signal.sequence, signal.clearest
        self.layout = layout_of(sequence, signal.channels, COARSE, context)
        seen = self.layout.views.section if isinstance(self.layout, LineLayout) else sequence
        self.is_shared = seen.gradient.ndim == 2  # whether one small table serves all patches
        self.material, bins = material, self.layout.bins
        strengths = np.linalg.norm(spectrum.values / spectrum.noise * bins, axis=(1, 2))
        self._patches = np.argsort(-strengths, kind="stable")[:1]
        self.lattice = self.layout.lattices[self._patches[0]]
        if isinstance(sequence, LineSequence) and len(seen.axes) < len(sequence.axes) == 2:
            seen, self._patches = sequence, sequence.spread_out(np.argsort(-strengths), ANGLES)
            self.lattice = Layout(sequence, signal.channels, COARSE[2], context).lattices[0]
        self.dimensions = len(seen.axes)
        self._bins = bins & np.isin(range(len(bins)), self._patches)[:, None, None]
        self._fits = [
            PositiveFit(self.lattice, seen.covered + np.outer([-1, 1], margin * seen.sweep))
            for margin in MARGINS
        ]
        self.has_outside = False
        noise = spectrum.noise[self._bins]
        # Bins are picked by what the model expects of them: picking by the data would favour noise.
        expected = np.linalg.norm(self._values(TYPICAL), axis=0) / noise
        self._rows = np.sort(
            np.argsort(-expected)[: min(ROWS[self.dimensions], (expected > 0).sum())]
        )
        _, self.channel, indices = (along[self._rows] for along in np.nonzero(self._bins))
        self.omega, self._indices = sequence.omega[indices], indices
        self._sequence_omega = sequence.omega
        self.data = (spectrum.values[self._bins] / noise)[self._rows]
        if (excess := np.linalg.norm(self.data) / HIGHEST_SNR) > 1:
            draws = np.random.default_rng(0).normal(0, 0.5**0.5, 2 * len(self.data)).view(complex)
            self.data = (self.data + np.sqrt(excess**2 - 1) * draws) / excess
        self._weights = (1 / (noise[self._rows] * expected.max())).astype(np.float32)
        self._tables: dict[Species, Array] = {}

    def table(self, kind: Species) -> Array:
        """Complex64 (N, R) at the lattice's nodes, for a share of 1 and without a Debye lag."""
        bare = replace(kind, share=1.0, tau=0.0 if kind.relaxation == "debye" else kind.tau)
        if bare not in self._tables:
            self._tables[bare] = self._values(bare).take(self._rows, axis=1) * self._weights
        return self._tables[bare]

    def lag(self, kind: Species) -> Array:
        return 1 / (1 + 1j * self.omega * kind.tau * (kind.relaxation == "debye"))

    def response(self, chain: ReceiveChain) -> Array:
        return chain.response(self._sequence_omega)[self.channel, self._indices]

    def fit(
        self, kinds: Sequence[Species], response: Array, near: Sources | None = None
    ) -> Sources:
        """The best image that is not negative, for a mixture seen through `response` (R,)."""
        data = as_real(self.data[None])[0]
        return self._fits[self.has_outside](self._mixed(kinds, response), data, near)

    def fit_debye(
        self, estimates: Estimates, diameter: float, near: Sources | None = None
    ) -> Sources:
        """Likewise for the paper's model, with another `diameter`."""
        rung = np.interp(np.log(diameter), np.log(LADDER), range(len(LADDER)))
        rungs = np.arange(4) + int(np.clip(rung - 1, 0, len(LADDER) - 4))
        shares = [np.prod([(rung - m) / (n - m) for m in rungs if m != n]) for n in rungs]
        kinds = [
            Species(float(LADDER[n]), float(s)) for n, s in zip(rungs, shares, strict=True) if s
        ]
        lag = 1 + 1j * self.omega * estimates.tau[self.channel]
        return self.fit(kinds, self.response(estimates.chain) / lag, near)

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

    def _mixed(self, kinds: Sequence[Species], response: Array) -> Array:
        """Real (N, 2R)."""
        factors: dict[int, tuple[Array, Array]] = {}
        for kind in kinds:
            table = self.table(kind)
            earlier = factors.get(id(table), (table, 0))[1]
            factors[id(table)] = table, earlier + kind.share * self.lag(kind) * response
        total = np.zeros_like(self.table(kinds[0]))
        for table, factor in factors.values():
            total += table * factor.astype(np.complex64)
        return as_real(total)

    def _values(self, kind: Species) -> Array:
        tracer = Tracer((kind,), self.material)
        if len(self._patches) == 1:
            return self.layout.values(tracer)[self._patches[0]]
        return table_model(self.layout, tracer).point_spectra(self.lattice.points(), self._bins)
