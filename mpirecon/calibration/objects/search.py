"""The one search of an object's scan for scanner and tracer. Only its `Belief` differs."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpirecon.arrays import Array
from mpirecon.calibration import priors
from mpirecon.calibration.objects.term import FILTER_EDGE, OCCAM, SPARSITY, ObjectTerm, Parts
from mpirecon.calibration.posterior import Posterior, SharePrior, State
from mpirecon.calibration.priors import COUPLING, DRIVE_PHASE_ERROR, FREE
from mpirecon.context import Arrays, Context, log
from mpirecon.numerics.operator import as_real
from mpirecon.physics.receive_chain import Curve, ReceiveChain
from mpirecon.physics.sequence import ScanSequence

HIGHEST_ERROR = 0.05  # of the model: a search far from its end must not excuse its misfit by more
FIRST_ERROR, FIRST_STEPS = 0.15, 6  # with which a chain that is only a guess is fitted alone
EDGE_ERROR = 0.1  # of a free curve at the filter's edge, which is too steep for its knots
# A kernel that is too wide shrinks the image to its support. So a tracer that is not known is first
# made too wide by a latitude's `prices`, and is then made sharper by the share that this costs.
SHARPER, STEPS = 0.06, 10
NEAR_STEPS = 3  # for a calibrated tracer, where the search starts near its end
LOW_HARMONICS = np.arange(3, 6)  # of the drive, just above the feed-through filter
AT_NOISE = 1.05  # residual over noise


@dataclass(frozen=True)
class Latitude:
    """The standard deviations of the scanner's priors.

    curve: as a multiple of a stated transfer function's usual error. gain: of its logarithm.
    timing: rad, of the phase, and of the delay at the drive frequency. drive_phase: rad.
    sparsity: χ², as SPARSITY. A curve that may move can hide more haze.
    prices: of sharpness, in multiples of OCCAM. An unknown curve widens the kernel more readily.
    """

    curve: float = 0
    gain: float = 0
    timing: float = 0
    coupling: float = 0
    drive_phase: float = 0
    sparsity: float = 30.0
    prices: tuple[float, ...] = (8, 3)


DRIFTED = Latitude(0.05, 0.03, 0.05, 0, 0.02)
"""Since a calibration with this tracer."""
OTHER_TRACER = replace(DRIFTED, curve=0.3, timing=0.3)
"""Since one with another tracer, whose lag it has partly taken for the chain's."""
AS_STATED = Latitude(0, FREE, FREE, sparsity=SPARSITY)
UNKNOWN = Latitude(1, FREE, FREE, COUPLING, DRIVE_PHASE_ERROR, prices=(3, 2))


@dataclass(frozen=True, eq=False)
class Belief:
    """What is assumed before the scan is seen.

    chain: where the search starts, and the prior's mean unless `mean` (2·C·N,) gives another.
    parts: of which the tracer is mixed. start: their first shares (S,). shares: the prior on those.
    error: the model's, if a calibration has measured it; else it is learnt, with the variances.
    held: those of delay, phase and gain that stay.
    """

    chain: ReceiveChain
    latitude: Latitude
    parts: Parts
    start: Array
    shares: SharePrior
    error: float | None = None
    held: Collection[str] = ()
    mean: Array | None = None


@dataclass(frozen=True, eq=False)
class ObjectFit:
    """knots, logarithm, deviation: of the whole chain's `curve`. shares: (S,), of the parts.

    drive_phase: (3,) rad. turns: (K,), the factors that those give the header's sequence.
    cost: χ² with the priors' part. error: the model's, as far as the residual shows it.
    misfit: the residual over the measured noise. haze: see `ObjectTerm.haze`.
    signals: real (S, rows), each part's for the image. example, omega: as in `SampleFit`.
    """

    knots: Array
    logarithm: Array
    deviation: Array
    coupling: Array
    drive_phase: Array
    turns: Array
    shares: Array
    cost: float
    error: float
    misfit: float
    haze: float
    has_outside: bool
    is_as_stated: bool
    signals: Array
    example: Array
    omega: Array

    @property
    def curve(self) -> Curve:
        return Curve(self.knots, self.logarithm, self.deviation)

    def low_level(self, sequence: ScanSequence) -> Array:
        """Each channel's logarithm (C,) in the low harmonics, which tell the amount."""
        rate = 2 * np.pi * sequence.drive_frequencies.max()
        return self.curve.logarithm_at(LOW_HARMONICS * rate).mean(axis=1)

    @property
    def explains_scans(self) -> bool:
        return self.misfit < AT_NOISE or self.error < HIGHEST_ERROR / 2


def climb(terms: Sequence[ObjectTerm], belief: Belief, context: Context) -> ObjectFit:
    """Maximise the posterior of the scans, which share scanner and tracer."""
    learns, is_free = belief.error is None, bool(belief.latitude.curve)
    for term in terms:
        term.use(belief.parts)
        term.sparsity = belief.latitude.sparsity
        term.allow(belief.error or FIRST_ERROR * learns, EDGE_ERROR * (learns and is_free))
    posterior = _posterior(terms, belief)
    posterior.maximise(FIRST_STEPS * (learns and is_free), learns=False)
    posterior.share_prior, prices = belief.shares, belief.latitude.prices if learns else (1,)
    for price in context.track("Estimating scanner and tracer", prices, len(prices)):
        for term, gains in zip(terms, posterior.gains(posterior.state), strict=True):
            term.occam = price * OCCAM
            term.look_outside(posterior.state, gains)
        posterior.maximise(STEPS if learns else NEAR_STEPS, learns, HIGHEST_ERROR)
        if (
            learns
            and not is_free
            and (found := _result(posterior, terms, True)).error > FIRST_ERROR
        ):
            return found  # no tracer makes up for so wrong a curve
    if learns:
        for term, gains in zip(terms, posterior.gains(posterior.state), strict=True):
            term.target = term.sharpness(posterior.state, gains)[0] + SHARPER
        posterior.maximise(STEPS, learns, HIGHEST_ERROR)
        for term in terms:
            term.target = None
    return _result(posterior, terms, not is_free)


def _result(posterior: Posterior, terms: Sequence[ObjectTerm], is_as_stated: bool) -> ObjectFit:
    each = [*zip(terms, posterior.residuals, posterior.freedom, strict=True)]
    state, first = posterior.state, terms[0]
    weights = abs(posterior.gains(state)[0]) / first.noise.deviation
    found = ObjectFit(
        posterior.knots,
        state.curve,
        posterior.curve_deviation,
        state.coupling,
        state.fields,
        first.turns(state),
        state.shares,
        posterior.cost,
        max(term.noise.fitted(left, free).error for term, left, free in each),
        max(replace(term.noise, error=0.0).misfit(left, free) for term, left, free in each),
        max(term.haze for term in terms),
        any(term.has_outside for term in terms),
        is_as_stated,
        as_real(first.signals(posterior.predictions[0]) * weights),
        np.array([first.data[0], (first.data - posterior.residuals[0])[0], first.measured]),
        first.omega,
    )
    log.debug("The search has the cost %.0f and the error %.3f.", found.cost, found.error)
    return found


def cached(
    key: list[object], search: Callable[[], ObjectFit | None], context: Context
) -> ObjectFit | None:
    def arrays() -> Arrays:
        found = search()
        return {name: np.asarray(value) for name, value in vars(found).items()} if found else {}

    values: dict[str, Any] = context.cache(["objects", *key], arrays)
    return (
        ObjectFit(**{k: a if a.ndim else a.item() for k, a in values.items()}) if values else None
    )


def knots_of(terms: Sequence[ObjectTerm]) -> Array:
    return priors.knots(min(term.omega.min() for term in terms), terms[0].view.sequence.omega[-1])


def _posterior(terms: Sequence[ObjectTerm], belief: Belief) -> Posterior:
    """At the belief's start, with the shares held."""
    chain, latitude, rate = belief.chain, belief.latitude, terms[0].rate
    knots = knots_of(terms) if latitude.curve else knots_of(terms)[[0, -1]]
    curve, gains = chain.logarithm(knots), np.full(len(chain.gain), latitude.gain)
    prior = priors.curve_prior(knots, len(gains), latitude.curve, FILTER_EDGE * rate)
    prior += priors.level_prior(knots / rate, gains, latitude.timing, belief.held)
    mean = np.r_[curve.real, curve.imag].ravel() if belief.mean is None else belief.mean
    driven = np.isin(range(3), terms[0].view.sequence.drive_axes)
    each = [
        replace(prior, mean=mean),
        priors.coupling_prior(chain.coupling_matrix, latitude.coupling),
        priors.drive_prior(driven, latitude.drive_phase),
    ]
    state = State(belief.start, curve, chain.coupling_matrix, np.zeros(3))
    return Posterior(terms, knots, each, SharePrior(belief.start), state)
