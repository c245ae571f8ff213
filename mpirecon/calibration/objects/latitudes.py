"""How far the scan of an object may move the scanner, by what is known of that beforehand."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.calibration import priors
from mpirecon.calibration.objects.term import ObjectTerm
from mpirecon.calibration.posterior import Posterior, SharePrior, State
from mpirecon.calibration.priors import COUPLING, DRIVE_PHASE_ERROR, FREE
from mpirecon.physics.receive_chain import ReceiveChain

FILTER_EDGE = 2.7  # drive frequencies: the feed-through filter's resonances lie below


@dataclass(frozen=True)
class Latitude:
    """The standard deviations of the priors.

    curve: as a multiple of a stated transfer function's usual error. gain: of its logarithm.
    timing: rad, of the phase, and of the delay at the drive frequency. drive_phase: rad.
    """

    curve: float
    gain: float
    timing: float
    coupling: float
    drive_phase: float


DRIFTED = Latitude(0.05, 0.03, 0.05, 0, 0.02)
"""Since a calibration with this tracer."""
OTHER_TRACER = replace(DRIFTED, curve=0.3, timing=0.3)
"""Since one with another tracer, whose lag it has partly taken for the chain's."""
EXACT = Latitude(0, 0, 0, 0, 0)
AS_STATED = Latitude(0, FREE, FREE, 0, 0)
UNKNOWN = Latitude(1, FREE, FREE, COUPLING, DRIVE_PHASE_ERROR)


def knots_of(terms: Sequence[ObjectTerm]) -> Array:
    return priors.knots(min(term.omega.min() for term in terms), terms[0].view.sequence.omega[-1])


def posterior_about(
    chain: ReceiveChain,
    latitude: Latitude,
    terms: Sequence[ObjectTerm],
    shares: Array,
    held: Collection[str] = (),
) -> Posterior:
    """It starts at `chain`, and holds the `shares` (S,) until it is given a prior on them.

    `held` names those of delay, phase and gain that stay.
    """
    first, count, coupling = terms[0], len(chain.gain), chain.coupling_matrix
    knots = knots_of(terms) if latitude.curve else knots_of(terms)[[0, -1]]
    curve = chain.logarithm(knots)
    prior = priors.curve_prior(knots, count, latitude.curve, FILTER_EDGE * first.rate)
    gains = np.full(count, latitude.gain)
    prior += priors.level_prior(knots / first.rate, gains, latitude.timing, held)
    driven = np.isin(range(3), first.view.sequence.drive_axes)
    each = [
        replace(prior, mean=np.r_[curve.real, curve.imag].ravel()),
        priors.coupling_prior(coupling, latitude.coupling),
        priors.drive_prior(driven, latitude.drive_phase),
    ]
    state = State(shares, curve, coupling, np.zeros(3))
    return Posterior(terms, knots, each, SharePrior(shares), state)
