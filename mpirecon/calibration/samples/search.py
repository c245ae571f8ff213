"""The maximum of the posterior for scans of a small sample, at one position or at many."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.calibration import dictionary, priors, starts
from mpirecon.calibration.posterior import FREE_SHARES, Posterior, SharePrior, State
from mpirecon.calibration.samples import positions
from mpirecon.calibration.samples.term import MM, SHIFT, Geometry, Samples, SampleTerm
from mpirecon.context import Context, log
from mpirecon.errors import ScanError
from mpirecon.numerics.quadratic import sparse_approximation
from mpirecon.physics.particles import Material, Species, Tracer
from mpirecon.physics.receive_chain import Curve
from mpirecon.physics.scanner import Scanner

FITTED_POSITIONS = 9  # of one file that the physics is fitted to; the remainder takes them all
CHECKED_POSITIONS = range(4, 50)  # fewer cannot outvote one, and more are a robot's grid
AT_NOISE = 1.04  # residual over noise, at which no further species can help
POOR = 0.08  # a model error above which particles that were frozen in a field are tried too
NO_SAMPLE = 0.25  # the share of the signal left unexplained that no fault of a scanner accounts for
SPECIES = {1: 14, 2: 14, 3: 6}  # that are simulated for a table, by the image's axes
STRIDES = (1.0, 0.6)  # in half steps of the dictionary, to each round's new species
ROUNDS = len(STRIDES) + 6


@dataclass(frozen=True, eq=False)
class SampleFit:
    """curve: (C, N), the whole chain. amounts: the moment of each set's sample.

    positions: for each set, (M, 3) m, as stated or else as found.
    error: the model's, as in `NoiseModel`. misfit: the residual over the measured noise.
    example: the first sample's data, their fit and their noise (3, C, B), and their ω (B,) rad/s.
    """

    tracer: Tracer
    curve: Curve
    coupling: Array
    fields: Scanner
    amounts: Array
    positions: list[Array]
    error: float
    misfit: float
    example: tuple[Array, Array]


def well_placed(sets: Sequence[Samples], context: Context) -> list[Samples]:
    """Without the positions that the others contradict. A scan of one is refused instead."""
    stated = [s.positions for s in sets if s.positions is not None]
    if len(stated) < len(sets) or sum(map(len, stated)) not in CHECKED_POSITIONS:
        return list(sets)
    seen = np.vstack([starts.locate(samples, context) for samples in sets])
    wrong, kept, first = positions.misplaced(seen, np.vstack(stated), sets[0].sequence), [], 0
    for samples, count in zip(sets, map(len, stated), strict=True):
        own = [n for n in range(count) if first + n not in wrong]
        if not own:
            raise ScanError(f"{'; '.join(wrong.values())}; correct --place, or leave that scan out")
        kept.append(samples.subset(np.array(own)))
        first += count
    for text in wrong.values():
        context.warn(f"Left out of the calibration: {text}. Check the file's positions.")
    return kept


def fit_samples(sets: Sequence[Samples], material: Material, context: Context) -> SampleFit:
    """Each set has a sample of its own. All share the scanner, the channels and the tracer."""
    search = _Search(sets, material, context)
    rounds = context.track("Calibrating", range(ROUNDS), ROUNDS)
    for _, (species, steps) in zip(rounds, search.plan(), strict=False):
        search.refine(species, steps)
    rounds.close()
    return search.result()


class _Search:
    """The dictionary is simulated in rounds, each in the fields that the last one has found."""

    def __init__(self, sets: Sequence[Samples], material: Material, context: Context) -> None:
        self._sets, self._material, self._context = sets, material, context
        self._axes = len(sets[0].sequence.axes)
        fitted = [_fitted_subset(samples) for samples in sets]
        bins = [starts.fitted_bins(samples, context) for samples in fitted]
        seen = [starts.locate(samples, context) for samples in fitted]
        self._geometry, fields = self._start_geometry(fitted, seen)
        self._ends = ends = np.cumsum([0, *map(len, seen)])
        self._terms = [
            SampleTerm(samples, own, *self._geometry.part(slice(a, b)), material, context)
            for samples, own, a, b in zip(fitted, bins, ends, ends[1:], strict=False)
        ]
        self._species, self._differentiated_at = [dictionary.TYPICAL], np.inf
        self._posterior = self._start_posterior(fields)

    def plan(self) -> Iterator[tuple[list[Species], int]]:
        """For each round, the species to try beside those in use, and the number of steps."""
        debye, dynamic = dictionary.debye_species(), dictionary.dynamic_species(self._material)
        if self._axes == 3:  # a volume's period is some thirty times as long
            dynamic = [species for species in dynamic if species.relaxation != "brown"][::2]
        yield debye + dynamic[2::5], 4
        yield debye, 2
        if not self._is_at_noise():
            yield debye + dynamic, 4
            for stride in STRIDES:
                if not self._is_at_noise():
                    yield debye + self._neighbours(stride), 3
            if self._error > POOR and self._axes < 3:
                axes = self._sets[0].sequence.drive_axes
                yield dictionary.oriented_species(self._material, axes), 8
                self._check_is_sample()
                yield debye + self._neighbours(1.0), 6
        self._prune()
        simulated = {species.without_lag for species in self._species}
        yield [species for species in debye if species.without_lag in simulated], 6

    def refine(self, more: list[Species], steps: int) -> None:
        posterior = self._posterior
        shares = dict(zip(self._species, posterior.state.shares, strict=True))
        self._species = list(dict.fromkeys([s for s in shares if shares[s]] + more))
        start = np.array([shares.get(species, 0.0) for species in self._species])
        posterior.state = replace(posterior.state, shares=start)
        posterior.share_prior = SharePrior(dictionary.typical_shares(self._species), FREE_SHARES)
        moved = [term for term in self._terms if term.simulate(self._species, posterior.state)]
        posterior.maximise(1)
        if self._error < self._differentiated_at / 2:  # the mixture has changed much
            moved, self._differentiated_at = self._terms, self._error
        for term in moved:
            term.differentiate(posterior.state)
        posterior.maximise(steps)
        log.debug("%d species leave a model error of %.3f", len(self._species), self._error)

    def result(self) -> SampleFit:
        self._check_is_sample()
        posterior, geometry, state = self._posterior, self._geometry, self._posterior.state
        local = geometry.local @ state.fields
        fields = geometry.scanner(state.fields)
        nominal = geometry.positions + local[:, SHIFT] * MM
        found = np.linalg.solve(fields.gradient_map, nominal.T).T + fields.origin
        parts = [slice(*ends) for ends in zip(self._ends, self._ends[1:], strict=False)]
        pairs, first = zip(self._species, state.shares.tolist(), strict=True), self._terms[0]
        data = first.data[0]
        return SampleFit(
            Tracer(tuple(replace(s, share=share) for s, share in pairs if share), self._material),
            Curve(posterior.knots, state.curve, posterior.curve_deviation),
            state.coupling,
            fields,
            np.array([np.exp(local[part, -1].mean()) for part in parts]),
            [
                found[part] if samples.positions is None else samples.positions
                for samples, part in zip(self._sets, parts, strict=True)
            ],
            self._error,
            self._misfit,
            (np.array([data, data - posterior.residuals[0][0], first.noise.measured]), first.omega),
        )

    def _start_geometry(self, sets: Sequence[Samples], seen: list[Array]) -> tuple[Geometry, Array]:
        sequence, found = sets[0].sequence, np.vstack(seen)
        group = np.repeat(np.arange(len(sets)), [*map(len, seen)])
        is_stated = np.array([samples.positions is not None for samples in sets])[group]
        stated = [
            f if s.positions is None else s.positions for s, f in zip(sets, seen, strict=True)
        ]
        true, scale = np.vstack(stated), np.ones(3)
        if is_stated.any():
            known = found[is_stated], true[is_stated]
            scale = positions.gradient_correction(*known, sequence.axes, self._context)
        geometry = Geometry(sequence, true, is_stated, group, scale)
        return geometry, geometry.start(found)

    def _start_posterior(self, fields: Array) -> Posterior:
        """With a first curve from typical particles. Its level goes into the samples' amounts."""
        terms, count = self._terms, len(self._sets[0].channels)
        usable = [s.sequence.omega[np.isfinite(s.noise).any(axis=(0, 1))] for s in self._sets]
        knots = priors.knots(min(map(min, usable)), max(s.sequence.omega[-1] for s in self._sets))
        state = State(np.ones(1), np.zeros((count, len(knots)), complex), np.eye(count), fields)
        curves = []
        for term in terms:
            term.simulate(self._species, state)
            coils = term.predict(state, np.ones(1)).coils
            curves.append(
                starts.first_curve(knots, term.omega, term.data, coils, term.noise.measured)
            )
        strong = np.searchsorted(knots, terms[0].omega[: len(terms[0].omega) // 3]).clip(
            0, len(knots) - 1
        )
        levels = np.array([np.median(curve[0, strong].real) for curve in curves])
        rate = 2 * np.pi * self._sets[0].sequence.drive_frequencies.max()
        curve = curves[0] - levels[0]
        gains = priors.FREE * (np.arange(count) > 0)
        free = priors.curve_prior(knots, count) + priors.level_prior(
            knots / rate, gains, priors.FREE
        )
        curve_prior = replace(free, mean=priors.flat_curve(curve, strong))
        amounts = self._geometry.amounts(levels)
        field_prior = replace(self._geometry.prior, mean=self._geometry.prior.mean + amounts)
        return Posterior(
            terms,
            knots,
            [curve_prior, priors.coupling_prior(np.eye(count), priors.COUPLING), field_prior],
            SharePrior(np.ones(1)),
            replace(state, curve=curve, fields=fields + amounts),
        )

    def _neighbours(self, stride: float) -> list[Species]:
        parts = np.hstack([term.whitened_parts for term in self._terms])
        weights = self._posterior.state.shares * np.linalg.norm(parts, axis=1)
        ranked = [self._species[n] for n in np.argsort(-weights) if weights[n]]
        leading = [species for species in ranked if not species.is_langevin]
        return [
            n for s in leading[: SPECIES[self._axes] // 3] for n in dictionary.neighbours(s, stride)
        ]

    def _prune(self) -> None:
        """Each species costs a table, so keep those that matter beside the noise and the error."""
        state, parts = self._posterior.state, np.hstack([t.whitened_parts for t in self._terms])
        snr = np.sqrt(sum(np.sum(abs(t.data / t.noise.deviation) ** 2) for t in self._terms))
        groups, target = dictionary.simulation_groups(self._species), state.shares @ parts
        chosen, weights = sparse_approximation(parts, target, groups, SPECIES[self._axes], 5 / snr)
        self._species = [self._species[n] for n in chosen]
        self._posterior.state = replace(state, shares=weights / weights.sum())

    @property
    def _error(self) -> float:
        return max(float(term.noise.error) for term in self._terms)

    @property
    def _misfit(self) -> float:
        each = zip(self._terms, self._posterior.residuals, strict=True)
        return max(replace(term.noise, error=0.0).misfit(left) for term, left in each)

    def _is_at_noise(self) -> bool:
        return self._misfit < AT_NOISE and self._error < 0.005

    def _check_is_sample(self) -> None:
        if self._error > NO_SAMPLE:
            raise ScanError(
                f"this is not the scan of one small sample: a point leaves {self._error:.0%} of "
                "its signal unexplained; check --sample-size, the positions and the background"
            )


def _fitted_subset(samples: Samples) -> Samples:
    if samples.positions is None:
        return samples
    return samples.subset(
        positions.spread_out(samples.positions, samples.sequence, FITTED_POSITIONS)
    )
