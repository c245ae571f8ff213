"""The scan of an unknown object as a term of the posterior.

The image is the best one that is not negative, and is projected out of every step. That rules out
a kernel that is too wide. One that is too narrow fits as well with a swollen image, and a little
of the noise besides. So sharpness has a price: Occam's factor of the image, which is about the
logarithmic volume of the data that the model could have explained.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpirecon.arrays import TINY, Array
from mpirecon.calibration.dictionary import LADDER, simulation_groups
from mpirecon.calibration.objects.coarse_view import CoarseView
from mpirecon.calibration.objects.folded_table import FoldedTable
from mpirecon.calibration.objects.positive_fit import Sources
from mpirecon.calibration.posterior import Posterior, Prediction, Price, State, Term
from mpirecon.data.signal import Spectrum
from mpirecon.models.mirrors import Folding
from mpirecon.models.model import Model
from mpirecon.models.noise import NoiseModel
from mpirecon.numerics.operator import as_complex, as_real
from mpirecon.physics.particles import Species, Tracer
from mpirecon.physics.point_spectra import point_spectra
from mpirecon.physics.receive_chain import Curve
from mpirecon.physics.scanner import Scanner
from mpirecon.physics.sequence import ScanSequence

TYPICAL = Species(float(LADDER[7]))  # 22 nm: sharper than most tracers, so that a first image fits
BINS = {1: 100, 2: 320, 3: 500}  # that are fitted, by the tables' axes
HIGHEST_ERROR = 0.05  # of the model, that a search may assume
OUTSIDE_GAIN = 0.7  # the share of χ² that must be left at most, to believe in tracer outside
SOURCE_PRICE = 2.0  # χ², Akaike's for one parameter
STRONGEST = 30  # rows, by which the signal's level is told
OCCAM = 0.1  # the image's own degrees of freedom in each row, since rows repeat each other
SPARSITY = 30.0  # χ² for the amount that would give all of the signal from one position
STRIDE = 60.0  # of the sharpness, by which its price may move it in one step
STIFFNESS = 0.02  # χ² for each squared unit of sharpness, with which a target holds it
TABLE_ERROR = 0.005  # the share of a row that a coarse table may miss
LOW_HARMONICS = np.arange(3, 6)  # of the drive, just above the feed-through filter
PROBES, TURN = 12, 0.01  # positions and rad, from which a drive phase's effect on a row is found


class ObjectTerm(Term):
    """The state's fields are the phases (3,) of the drives, in rad.

    occam, sparsity: the prices of sharpness and of tracer. target: a sharpness to hold instead.
    rate: the drive's angular frequency.
    has_outside: whether sources may lie beyond the trajectory.
    """

    def __init__(self, view: CoarseView, spectrum: Spectrum, error: float) -> None:
        self.view, self.has_outside, self.occam, self.sparsity = view, False, OCCAM, SPARSITY
        self.rate = 2 * np.pi * float(view.sequence.drive_frequencies.max())
        self.target: float | None = None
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
            NoiseModel(self.measured, self._rows(noise.envelope), error),
        )
        self._tables: dict[Species, Array] = {}
        self._orders = _mixing_orders(view)
        self.use([TYPICAL])

    def table(self, species: Species) -> Array:
        """Complex64 (n, C, B) at the nodes of the view's folding, without share and Debye lag."""
        if (bare := species.without_lag) not in self._tables:
            self._tables[bare] = self._arranged(self.view.values(bare))
        return self._tables[bare]

    def use(self, species: Sequence[Species]) -> None:
        """Make `species` the ones that the shares refer to."""
        firsts, group = np.unique(simulation_groups(species), return_inverse=True)
        lags = np.array([each.lag_factor(self.omega) for each in species])
        self._use([self.table(species[n]) for n in firsts], self.view.folding, group, lags)

    def use_models(self, models: Sequence[Model]) -> None:
        """Likewise for whole models of the coils' signals."""
        tables = [self._arranged(self.view.sampled(m)) / np.float32(m.magnitude) for m in models]
        self._use(tables, self.view.whole, np.arange(len(tables)), np.ones((len(tables), 1)))

    def _use(self, tables: list[Array], folding: Folding, group: Array, lags: Array) -> None:
        """Each share refers to the table of its `group` (S,), times its `lags` (S, B)."""
        self._used, self._group, self._lags = tables, group, lags[:, None]
        self._folding = folding.of_rows(self._numbers.ravel() - 1)
        sizes = np.array([np.linalg.norm(table, axis=0) / np.sqrt(len(table)) for table in tables])
        self._sizes = sizes[group] * abs(self._lags)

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
        found = self.sources = fit(table, data, self.sources, price)
        image = fit.on_nodes(found) * np.float32(unit)
        coils = table.coils(image[None])
        price *= 2 * found.amounts.sum()
        sharpness = self.sharpness(state, gains)[0]
        penalty = price + self._price(sharpness)[0]
        return Prediction(coils.astype(complex), penalty, found.columns, image, price)

    def derivatives(self, state: State, prediction: Prediction) -> tuple[Array, Array]:
        by_fields = 1j * self._orders[:, None, None, self._indices] * prediction.coils
        return self.parts(prediction)[:, None] * self.turns(state)[self._indices], by_fields

    def parts(self, prediction: Prediction) -> Array:
        """Each species' signal (S, C, B) for the prediction's image."""
        assert prediction.image is not None
        image, parities = self._folding.folded(prediction.image), self._folding.parities
        own = parities, np.arange(len(parities))
        spectra = np.array([as_complex(image @ as_real(table))[own] for table in self._used])
        return spectra.reshape(-1, *self.data.shape[1:])[self._group] * self._lags

    def prices(self, state: State, gains: Array, prediction: Prediction) -> list[Price]:
        sharpness, by_size = self.sharpness(state, gains)
        sizes = np.tensordot(state.shares, self._sizes, 1) + TINY
        power = abs(sizes * gains / self.noise.deviation) ** 2
        each = [
            (*self._price(sharpness)[1:], by_size),
            (prediction.image_price, prediction.image_price, power / power.sum()),
        ]
        return [Price(a, b, np.tensordot(self._sizes, by / sizes, 2), by) for a, b, by in each]

    @property
    def haze(self) -> float:
        """The share of the last image's amount that lies in its fainter half.

        On an even layer of tracer any image is positive, and so any model would fit.
        """
        assert self.sources is not None
        image = np.sort(self.view.fits[self.has_outside].smoothed(self.sources), axis=None)
        return float(image[: len(image) // 2].sum() / max(image.sum(), TINY))

    def turns(self, state: State) -> Array:
        """The factors (K,) that the drives' phases give all bins."""
        return np.exp(1j * state.fields @ self._orders)

    def distrust(self, error: Array) -> None:
        """Allow the bins a further `error` (B,), as a share of their signal."""
        measured = np.hypot(self.measured, error * self.noise.envelope)
        self.noise = replace(self.noise, measured=measured)

    def _price(self, sharpness: float) -> tuple[float, float, float]:
        """With its slope and curvature."""
        if self.target is None:
            return self.occam * sharpness, self.occam, self.occam / STRIDE
        excess = sharpness - self.target
        return STIFFNESS * excess**2, 2 * STIFFNESS * excess, 2 * STIFFNESS

    def sharpness(self, state: State, gains: Array) -> tuple[float, Array]:
        """Σ log(1 + SNR²) of a point as strong as the data, and its slope by each log row size."""
        deviation = self.noise.measured
        sizes = np.tensordot(state.shares, self._sizes, 1) * abs(gains) / deviation
        snr = self.noise.envelope / self.noise.measured
        strong = snr >= np.sort(snr, axis=None)[-STRONGEST:][0]
        own = np.sum(sizes[strong] ** 2) + TINY
        power = sizes**2 * np.sum(abs(self.data[0] / deviation)[strong] ** 2) / own
        slopes = 2 * power / (1 + power)
        return float(np.log1p(power).sum()), slopes - slopes.sum() * strong * sizes**2 / own

    def _rows(self, spectra: Array) -> Array:
        """From (P, C, K) to (C, B)."""
        return spectra.swapaxes(0, 1)[:, self.bins]

    def _arranged(self, values: Array) -> Array:
        """From the view's rows (N, R) to (N, C, B), with 0 in those that it lacks."""
        return values.take(self._numbers - 1, axis=1) * (self._numbers > 0)


def _mixing_orders(view: CoarseView) -> Array:
    """(3, K): by how much each bin turns with each drive's phase."""
    sequence, wanted = view.sequence, np.asarray(view.bins.any(axis=(1, 2)))
    orders = np.zeros((3, len(sequence.omega)))
    if len(sequence.drive_axes) < 2 or sequence.gradient.ndim > 2:
        return orders
    low, high = sequence.patch_boxes[wanted.argmax()]
    points = np.random.default_rng(0).uniform(low, high, (PROBES, 3))

    def spectra(phases: Array) -> Array:
        turned, tracer = Scanner(drive_phase=phases).apply(sequence), Tracer((TYPICAL,))
        values = point_spectra(turned, points, tracer, view.channels, wanted[:, None, None])
        return values.reshape(-1, len(sequence.omega)).astype(complex)

    plain = spectra(np.zeros(3))
    for axis in sequence.drive_axes:
        orders[axis] = np.angle(np.sum(plain.conj() * spectra(TURN * np.eye(3)[axis]), 0)) / TURN
    return orders


def low_level(curve: Curve, sequence: ScanSequence) -> Array:
    """Each channel's logarithm (C,) in the low harmonics, which tell the amount."""
    rate = 2 * np.pi * sequence.drive_frequencies.max()
    return curve.logarithm_at(LOW_HARMONICS * rate).mean(axis=1)


def look_outside(posterior: Posterior, terms: Sequence[ObjectTerm]) -> None:
    """Admit sources beyond the trajectory in each term that needs them."""
    for term, gains in zip(terms, posterior.gains(posterior.state), strict=True):
        costs = []
        for has_outside in (False, True):
            term.has_outside, term.sources = has_outside, None
            term.predict(posterior.state, gains)
            costs.append(term.sources.cost if term.sources else 0)
        term.has_outside, term.sources = costs[1] < OUTSIDE_GAIN * costs[0], None
    posterior.maximise(())


def risk(posterior: Posterior, terms: Sequence[ObjectTerm]) -> float:
    """As Akaike's criterion, in χ²: each source has fitted a little of the noise."""
    sources = sum(len(term.sources.chosen) for term in terms if term.sources)
    return posterior.misfit_cost + SOURCE_PRICE * sources
