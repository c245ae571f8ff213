"""The scan of an unknown object as a term of the posterior.

The image is the best one that is not negative, and is projected out of every step. That rules out
a kernel that is too wide. One that is too narrow fits as well with a swollen image, and a little
of the noise besides. So sharpness has a price: Occam's factor of the image, which is about the
logarithmic volume of the data that the model could have explained.
"""

from collections.abc import Sequence

import numpy as np

from mpirecon.arrays import TINY, Array
from mpirecon.calibration.dictionary import TYPICAL, simulation_groups
from mpirecon.calibration.objects.coarse_view import CoarseView
from mpirecon.calibration.objects.folded_table import FoldedTable
from mpirecon.calibration.objects.positive_fit import Sources
from mpirecon.calibration.posterior import Prediction, Price, State, Term
from mpirecon.data.signal import Spectrum
from mpirecon.models.model import Model
from mpirecon.models.noise import NoiseModel
from mpirecon.numerics.operator import as_complex, as_real
from mpirecon.physics.particles import Species

BINS = {1: 100, 2: 320, 3: 500}  # that are fitted, by the tables' axes
OUTSIDE_GAIN = 0.75  # the share of χ² that must be left at most, to believe in tracer outside
STRONGEST = 30  # rows, by which the signal's level is told
OCCAM = 0.22  # χ² for each bin that a kernel fits of pure noise, as its log sharpness grows by 1
# A high-pass hides an even layer of tracer, on which any image would be positive. So the amount
# that would give all the signal from one position costs this much χ².
SPARSITY = 8.0
STRIDE = 0.05  # of the log sharpness, by which its price may move it in one step
STIFFNESS = 0.005**-2  # χ² for its squared distance from a target
# The shares of a row that a coarse table may miss, and point sources between its nodes besides.
TABLE_ERROR, SOURCE_ERROR = 0.005, 0.01
FILTER_EDGE = 2.7  # drive frequencies: the feed-through filter's resonances lie below

Parts = Sequence[Species] | Sequence[Model]


class ObjectTerm(Term):
    """The state's fields are the phases (3,) of the drives, in rad.

    occam, sparsity: the prices, as OCCAM and SPARSITY. target: a log sharpness to hold instead.
    rate: the drive's angular frequency.
    has_outside: whether sources may lie beyond the trajectory. allowed: where new ones may.
    """

    def __init__(self, view: CoarseView, spectrum: Spectrum) -> None:
        self.view, self.has_outside, self.occam, self.sparsity = view, False, 0.0, SPARSITY
        self.target: float | None = None
        self.rate = 2 * np.pi * float(view.sequence.drive_frequencies.max())
        self.allowed: Array | bool = True
        self.sources: Sources | None = None
        power = np.zeros(view.bins.shape)
        power[view.bins] = np.linalg.norm(view.values(TYPICAL), axis=0)
        power = np.where(np.isfinite(spectrum.noise), power, 0).max(axis=1)
        self.bins = (power > 0) & (power >= np.sort(power, axis=None)[-BINS[view.dimensions] :][0])
        self._indices = np.nonzero(self.bins)[1]
        self._numbers = self._rows(np.cumsum(view.bins).reshape(view.bins.shape) * view.bins)
        noise = NoiseModel.around(spectrum.values, spectrum.noise, TABLE_ERROR)
        self.measured = np.where(self._numbers, self._rows(noise.deviation), np.inf)
        super().__init__(
            self._rows(spectrum.values)[None] * np.isfinite(self.measured),
            view.sequence.omega[self._indices],
            NoiseModel(self.measured, self._rows(noise.envelope)),
        )
        self._tables: dict[Species, Array] = {}

    def table(self, species: Species) -> Array:
        """Complex64 (n, C, B) at the nodes of the view's folding, without share and Debye lag."""
        if (bare := species.without_lag) not in self._tables:
            self._tables[bare] = self._arranged(self.view.values(bare))
        return self._tables[bare]

    def use(self, parts: Parts) -> None:
        """Let the shares refer to these species, or to these whole models of the coils' signals."""
        if species := [each for each in parts if isinstance(each, Species)]:
            firsts, self._group = np.unique(simulation_groups(species), return_inverse=True)
            self._used, folding = [self.table(species[n]) for n in firsts], self.view.folding
            self._lags = np.array([[each.lag_factor(self.omega)] for each in species])
        else:
            self._used = [
                self._arranged(self.view.sampled(m)) for m in parts if isinstance(m, Model)
            ]
            self._group, folding = np.arange(len(parts)), self.view.whole
            self._lags = np.ones((len(parts), 1, 1))
        self._folding = folding.of_rows(self._numbers.ravel() - 1)
        sizes = np.array([np.linalg.norm(each, axis=0) / np.sqrt(len(each)) for each in self._used])
        self._sizes = sizes[self._group] * abs(self._lags)

    def allow(self, error: float, at_edge: float = 0.0) -> None:
        """Allow the model to miss that share of the signal, and a further one at FILTER_EDGE."""
        further = at_edge * (self.omega < FILTER_EDGE * self.rate) * self.noise.envelope
        self.noise = NoiseModel(np.hypot(self.measured, further), self.noise.envelope, error)

    def cost(self, state: State, gains: Array) -> float:
        """χ² of the best image, with the prices of its amount and of the model's sharpness."""
        return self.predict(state, gains).penalty + 2 * np.sum(self._found.residual**2)

    def look_outside(self, state: State, gains: Array) -> None:
        """Admit sources beyond the trajectory from now on, if the scan needs them."""
        found = []
        for has_outside in (False, True):
            self.has_outside, self.sources = has_outside, None
            self.predict(state, gains)
            found.append(self._found)
        self.has_outside = found[1].cost < OUTSIDE_GAIN * found[0].cost
        self.sources = found[self.has_outside]

    def predict(self, state: State, gains: Array) -> Prediction:
        values, turns = np.zeros_like(self._used[0]), self.turns(state)[self._indices]
        for group in np.unique(self._group[state.shares != 0]):
            factor = np.tensordot(state.shares * (self._group == group), self._lags, 1) * turns
            values += self._used[group] * factor.astype(np.complex64)
        weights = gains / self.noise.deviation
        unit = 1 / np.linalg.norm(np.tensordot(state.shares, self._sizes, 1) * weights)
        table = FoldedTable(self._folding, values, state.coupling, weights * unit)
        data, fit = as_real(self.data / self.noise.deviation)[0], self.view.fits[self.has_outside]
        price = self.sparsity / float(np.linalg.norm(data))
        found = self.sources = fit(table, data, price, self.sources, self.allowed)
        image = fit.on_nodes(found) * np.float32(unit)
        coils = table.coils(image[None])
        price *= 2 * found.amounts.sum()
        penalty = price + self._price(self.sharpness(state, gains)[0])[0]
        return Prediction(coils.astype(complex), penalty, found.columns, image, price)

    def derivatives(self, state: State, prediction: Prediction) -> tuple[Array, Array]:
        by_fields = 1j * self.view.mixing_orders[:, None, None, self._indices] * prediction.coils
        return self.signals(prediction)[:, None] * self.turns(state)[self._indices], by_fields

    def signals(self, prediction: Prediction) -> Array:
        """Each part's signal (S, C, B) for the prediction's image."""
        assert prediction.image is not None
        image, parities = self._folding.folded(prediction.image), self._folding.parities
        own = parities, np.arange(len(parities))
        spectra = np.array([as_complex(image @ as_real(table))[own] for table in self._used])
        return spectra.reshape(-1, *self.data.shape[1:])[self._group] * self._lags

    def prices(self, state: State, gains: Array, prediction: Prediction) -> list[Price]:
        sizes = np.tensordot(state.shares, self._sizes, 1) + TINY
        power = abs(sizes * gains / self.noise.deviation) ** 2
        sharpness, by_size = self.sharpness(state, gains)
        each = [
            (*self._price(sharpness)[1:], by_size),
            (prediction.image_price, prediction.image_price, power / power.sum()),
        ]
        return [Price(a, b, np.tensordot(self._sizes, by / sizes, 2), by) for a, b, by in each]

    @property
    def image(self) -> Array:
        """The last one, with neighbouring sources merged."""
        return self.view.fits[self.has_outside].smoothed(self._found)

    @property
    def source_count(self) -> int:
        return len(self._found.chosen)

    @property
    def residual(self) -> Array:
        """Complex (C, B), what the last image leaves of the data."""
        whitened = self._found.residual.view(complex).reshape(self.measured.shape)
        return whitened * np.nan_to_num(self.noise.deviation, posinf=0)

    @property
    def haze(self) -> float:
        """The share of the last image's amount that lies in its fainter half.

        On an even layer of tracer any image is positive, and so any model would fit.
        """
        image = np.sort(self.image, axis=None)
        return float(image[: len(image) // 2].sum() / max(image.sum(), TINY))

    def turns(self, state: State) -> Array:
        """The factors (K,) that the drives' phases give all bins."""
        return np.exp(1j * state.fields @ self.view.mixing_orders)

    @property
    def _found(self) -> Sources:
        assert self.sources is not None
        return self.sources

    def _price(self, sharpness: float) -> tuple[float, float, float]:
        """With its slope and curvature."""
        if self.target is None:
            slope = self.occam * self.data.size
            return slope * sharpness, slope, slope / STRIDE
        excess = sharpness - self.target
        return STIFFNESS * excess**2, 2 * STIFFNESS * excess, 2 * STIFFNESS

    def sharpness(self, state: State, gains: Array) -> tuple[float, Array]:
        """log Σ log(1 + SNR²) of a point as strong as the data, and its slope by each log size."""
        deviation = self.noise.measured
        sizes = np.tensordot(state.shares, self._sizes, 1) * abs(gains) / deviation
        snr = self.noise.envelope / self.noise.measured
        strong = snr >= np.sort(snr, axis=None)[-STRONGEST:][0]
        own = np.sum(sizes[strong] ** 2) + TINY
        power = sizes**2 * np.sum(abs(self.data[0] / deviation)[strong] ** 2) / own
        slopes = 2 * power / (1 + power)
        total = np.log1p(power).sum()
        return float(np.log(total)), (slopes - slopes.sum() * strong * sizes**2 / own) / total

    def _rows(self, spectra: Array) -> Array:
        """From (P, C, K) to (C, B)."""
        return spectra.swapaxes(0, 1)[:, self.bins]

    def _arranged(self, values: Array) -> Array:
        """From the view's rows (N, R) to (N, C, B), with 0 in those that it lacks."""
        return values.take(self._numbers - 1, axis=1) * (self._numbers > 0)
