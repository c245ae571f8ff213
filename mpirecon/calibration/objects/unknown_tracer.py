"""The maximum of the posterior for scans of unknown objects, which share scanner and tracer."""

import itertools
from collections.abc import Sequence
from contextlib import closing
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpirecon.calibration import dictionary
from mpirecon.calibration.debye.diameter import OVERFIT
from mpirecon.calibration.objects import free_curve, known_curve
from mpirecon.calibration.objects.coarse_view import CoarseView
from mpirecon.calibration.objects.free_curve import ChainKnowledge
from mpirecon.calibration.objects.object_fit import ObjectFit
from mpirecon.calibration.objects.term import (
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
from mpirecon.physics.receive_chain import Curve, ReceiveChain

SPECIES = {1: 10, 2: 10, 3: 7}  # that are simulated for a table, by its axes
SHARPER = 1.12  # times the paper's diameter: the first tracer, sharp enough to fit
PRUNED = 0.002  # the share of the signal that dropping species may change
AT_NOISE, STATED_ERROR = 1.05, 0.025  # a misfit, or an error, that speaks for a scanner as stated


def fit_objects(
    scans: Sequence[tuple[CoarseView, Spectrum]],
    knowledge: ChainKnowledge,
    context: Context,
    rival: Estimates | None = None,
) -> ObjectFit:
    """`rival` is the paper's model of the scans. The result is cached for further images."""
    key = [[view.identity, spectrum] for view, spectrum in scans]
    key += [[knowledge.chain, knowledge.has_transfer_function, knowledge.is_calibrated]]
    key += [[*sorted(knowledge.given), rival]]
    return ObjectFit.of(
        context.cache(["objects", key], lambda: _search(scans, knowledge, context, rival).arrays())
    )


def _search(
    scans: Sequence[tuple[CoarseView, Spectrum]],
    knowledge: ChainKnowledge,
    context: Context,
    rival: Estimates | None,
) -> ObjectFit:
    """The stated curve is kept if any tracer explains the scans with it.

    Where the paper's model is far off, only a fit with a free curve gives a start for that test.
    """
    view = scans[0][0]
    *quick, rich = dictionary.nested_species(view.material, view.dynamics)
    total = sum(free_curve.STEPS) + 2 * known_curve.STEPS

    def with_stated_curve(
        species: list[Species], chain: ReceiveChain, tracer: Tracer
    ) -> _Candidate:
        species = list(dict.fromkeys([*species, *(replace(s, share=1.0) for s in tracer.species)]))
        terms = [ObjectTerm(*scan, HIGHEST_ERROR) for scan in scans]
        found = known_curve.search(terms, species, chain, tracer, knowledge.given, steps)
        return _Candidate(terms, species, *found)

    with closing(context.track("Estimating scanner and tracer", range(total), total)) as shown:
        steps = itertools.chain(shown, itertools.repeat(total))  # the total is only a guess
        is_near = rival is not None and not rival.fit.fits_badly
        if rival and is_near:
            size, lag = SHARPER * rival.diameter, rival.tau.mean()
            first = min(
                dictionary.debye_species(), key=lambda s: (abs(s.diameter - size), abs(s.tau - lag))
            )
            for species in (*quick, rich):
                stated = with_stated_curve(species, rival.chain, Tracer((first,)))
                if stated.explains_scans:
                    return _result(stated, rival, True)
        terms = [ObjectTerm(*scan, free_curve.FIRST_ERROR) for scan in scans]
        species = dictionary.common_species(view.material, view.dynamics)
        posterior = free_curve.search(terms, species, knowledge, steps)
        free = _result(_Candidate(terms, species, posterior, risk(posterior, terms)), rival, False)
        if knowledge.has_transfer_function and not (is_near or knowledge.is_calibrated):
            chain = replace(ReceiveChain.of(free.curve), curve=Curve())
            chain = knowledge.chain if knowledge.given and knowledge.chain else chain
            if (stated := with_stated_curve(rich, chain, free.tracer)).explains_scans:
                return _result(stated, rival, True)
        return free


@dataclass(frozen=True, eq=False)
class _Candidate:
    """Where a search has ended. `risk` is the least on its way."""

    terms: Sequence[ObjectTerm]
    species: list[Species]
    posterior: Posterior
    risk: float

    @cached_property
    def error(self) -> float:
        each = zip(self.terms, self.posterior.residuals, self.posterior.freedom, strict=True)
        return max(term.noise.fitted(left, free).error for term, left, free in each)

    @cached_property
    def misfit(self) -> float:
        each = zip(self.terms, self.posterior.residuals, self.posterior.freedom, strict=True)
        return max(replace(term.noise, error=0.0).misfit(left, free) for term, left, free in each)

    @property
    def explains_scans(self) -> bool:
        return self.misfit < AT_NOISE or self.error < STATED_ERROR


def _result(candidate: _Candidate, rival: Estimates | None, is_as_stated: bool) -> ObjectFit:
    terms, species, posterior = candidate.terms, candidate.species, candidate.posterior
    state, first, view = posterior.state, terms[0], terms[0].view
    weights = 1 / first.noise.deviation * abs(posterior.gains(state)[0])
    parts = as_real(first.parts(posterior.predictions[0]) * weights)
    groups, most = dictionary.simulation_groups(species), SPECIES[view.dimensions]
    chosen, shares = sparse_approximation(parts, state.shares @ parts, groups, most, PRUNED)
    mixture = (replace(species[n], share=s) for n, s in zip(chosen, shares.tolist(), strict=True))
    fitted = (first.data - posterior.residuals[0])[0]
    curve = Curve(posterior.knots, state.curve, posterior.curve_deviation)
    found = ObjectFit(
        Tracer(tuple(mixture), view.material),
        curve,
        state.coupling,
        state.fields,
        first.turns(state),
        max(term.haze for term in terms),
        np.inf if rival is None else _paper_risk(rival, terms) - candidate.risk,
        is_as_stated,
        candidate.error,
        candidate.misfit,
        any(term.has_outside for term in terms),
        (np.array([first.data[0], fitted, first.measured]), first.omega),
    )
    log.debug("The model's error is %.3f, and the misfit %.2f.", found.error, found.misfit)
    return found


def _paper_risk(rival: Estimates, fitted: Sequence[ObjectTerm]) -> float:
    """The paper's model's, with the weights that the search has ended with.

    A mixture is free to be a little too sharp, which fits more of the noise. So is this model.
    """
    terms, risks = [copy(term) for term in fitted], []
    knots = np.unique(np.concatenate([term.omega for term in terms]))
    curve = rival.chain.logarithm(knots) + np.log(relaxation(knots, rival.tau))
    for diameter in rival.diameter * np.exp([0, 2 * OVERFIT]):
        species, shares = dictionary.between_sizes(diameter)
        for term in terms:
            term.use(species)
        state = State(shares, curve, np.eye(len(curve)), np.zeros(3))
        risks.append(risk(Posterior(terms, knots, [], SharePrior(shares), state), terms))
    return min(risks)
