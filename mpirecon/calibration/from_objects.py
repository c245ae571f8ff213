"""The maximum of the posterior for scans of unknown objects, which share scanner and tracer."""

from collections.abc import Sequence
from contextlib import closing
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.calibration import known_curve, dictionary, free_curve
from mpirecon.calibration.coarse_view import CoarseView
from mpirecon.calibration.free_curve import ChainKnowledge
from mpirecon.calibration.objects import (
    HIGHEST_ERROR,
    ObjectTerm,
    risk,
)
from mpirecon.calibration.posterior import Posterior, SharePrior, State
from mpirecon.context import Context, log
from mpirecon.data.estimates import Estimates
from mpirecon.data.signal import Spectrum
from mpirecon.numerics.operator import as_real
from mpirecon.numerics.quadratic import sparse_approximation
from mpirecon.physics.debye import relaxation
from mpirecon.physics.particles import Species, Tracer
from mpirecon.physics.receive_chain import Curve

SPECIES = {1: 10, 2: 10, 3: 5}  # that are simulated for a table, by its axes
LOW_HARMONICS = np.arange(3, 6)  # of the drive, just above the feed-through filter
PRUNED = 0.002  # the share of the signal that dropping species may change
AT_NOISE, STATED_ERROR = 1.05, 0.025  # a misfit, or an error, that speaks for a scanner as stated


@dataclass(frozen=True, eq=False)
class ObjectFit:
    """curve: (C, N), the whole chain. drive_phase: (3,) rad.

    turns: (C, K), the factors that those phases give the rows of the header's sequence.
    level: the first channel's gain in the low harmonics, which tell the amount.
    lead: in χ², by which it beats the paper's model. is_as_stated: whether the curve was held.
    haze: the share of the positive image's amount that lies far from any strong source.
    error: the model's, as far as the residual shows it. misfit: that over the measured noise.
    example: as in `SampleFit`.
    """

    tracer: Tracer
    curve: Curve
    coupling: Array
    drive_phase: Array
    turns: Array
    level: float
    haze: float
    lead: float
    is_as_stated: bool
    error: float
    misfit: float
    has_outside: bool
    example: tuple[Array, Array]


def fit_objects(
    scans: Sequence[tuple[CoarseView, Spectrum]],
    knowledge: ChainKnowledge,
    context: Context,
    rival: Estimates | None = None,
) -> ObjectFit:
    """First with the chain as stated, starting from `rival`, the paper's model of the scans.

    The curve is set free only if no tracer then explains them.
    """
    view = scans[0][0]
    is_affordable = view.is_shared and view.dimensions < 3
    total = sum(free_curve.STEPS) + 2 * known_curve.STEPS
    with closing(context.track("Estimating scanner and tracer", range(total), total)) as steps:
        if rival and not knowledge.is_calibrated:
            dictionaries = dictionary.nested_species(view.material, is_affordable)
            for species in dictionaries[rival.fit.fits_badly and is_affordable :]:
                terms = [ObjectTerm(*scan, HIGHEST_ERROR) for scan in scans]
                posterior, least = known_curve.search(terms, species, rival, knowledge.given, steps)
                found = _result(posterior, terms, species, rival, least, True)
                if found.misfit < AT_NOISE or found.error < STATED_ERROR:
                    return found
        terms = [ObjectTerm(*scan, free_curve.FIRST_ERROR) for scan in scans]
        species = dictionary.common_species(view.material, is_affordable)
        posterior = free_curve.search(terms, species, knowledge, steps)
        return _result(posterior, terms, species, rival, risk(posterior, terms), False)


def _result(
    posterior: Posterior,
    terms: Sequence[ObjectTerm],
    species: list[Species],
    rival: Estimates | None,
    least_risk: float,
    is_as_stated: bool,
) -> ObjectFit:
    view, rate = terms[0].view, terms[0].rate
    state, first = posterior.state, terms[0]
    weights = 1 / first.noise.deviation * abs(posterior.gains(state)[0])
    parts = as_real(first.parts(posterior.predictions[0]) * weights)
    groups, most = dictionary.simulation_groups(species), SPECIES[view.dimensions]
    chosen, shares = sparse_approximation(parts, state.shares @ parts, groups, most, PRUNED)
    mixture = (replace(species[n], share=s) for n, s in zip(chosen, shares.tolist(), strict=True))
    pairs = list(zip(terms, posterior.residuals, posterior.freedom, strict=True))
    curve = Curve(posterior.knots, state.curve, posterior.curve_deviation)
    found = ObjectFit(
        Tracer(tuple(mixture), view.material),
        curve,
        state.coupling,
        state.fields,
        first.turns_by_bin(state),
        float(np.exp(curve.logarithm_at(LOW_HARMONICS * rate)[0].real.mean())),
        max(term.haze for term in terms),
        np.inf if rival is None else _paper_risk(rival, terms) - least_risk,
        is_as_stated,
        max(term.noise.fitted(left, free).error for term, left, free in pairs),
        max(replace(term.noise, error=0.0).misfit(left, free) for term, left, free in pairs),
        any(term.has_outside for term in terms),
        (np.array([first.data[0], (first.data - pairs[0][1])[0], first.measured]), first.omega),
    )
    log.debug("The model's error is %.3f, and the misfit %.2f.", found.error, found.misfit)
    return found


def _paper_risk(rival: Estimates, fitted: Sequence[ObjectTerm]) -> float:
    """The paper's model's, with the weights that the search has ended with."""
    terms = [copy(term) for term in fitted]
    species, shares = dictionary.between_sizes(rival.diameter)
    for term in terms:
        term.use(species)
    knots = np.unique(np.concatenate([term.omega for term in terms]))
    curve = rival.chain.logarithm(knots) + np.log(relaxation(knots, rival.tau))
    state = State(shares, curve, np.eye(len(curve)), np.zeros(3))
    return risk(Posterior(terms, knots, [], SharePrior(shares), state), terms)
