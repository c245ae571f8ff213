"""The beliefs that are tried in turn for scans whose tracer has not been calibrated."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.calibration import dictionary
from mpirecon.calibration.debye.diameter import OVERFIT, paper_cost
from mpirecon.calibration.dictionary import SLOW, TYPICAL
from mpirecon.calibration.objects import search
from mpirecon.calibration.objects.coarse_view import CoarseView
from mpirecon.calibration.objects.first_curves import first_chains, flat_mean
from mpirecon.calibration.objects.search import Belief, ObjectFit, climb
from mpirecon.calibration.objects.term import ObjectTerm
from mpirecon.calibration.posterior import FREE_SHARES, SharePrior, State
from mpirecon.context import Context, log
from mpirecon.data.estimates import Estimates
from mpirecon.data.signal import Spectrum
from mpirecon.numerics.quadratic import sparse_approximation
from mpirecon.physics.particles import Species, Tracer
from mpirecon.physics.receive_chain import Curve, ReceiveChain

SPECIES = {1: 10, 2: 10, 3: 7}  # that are simulated for a table, by its axes
PRUNED = 0.002  # the share of the signal that dropping species may change
SHARE_WIDTH = 0.022  # of the prior on the share of TYPICAL, beside a curve that can mimic a tracer
LEAST_LEAD = 16.0  # χ², over the paper's model: Akaike's price of a mixture's eight or so shares


@dataclass(frozen=True, eq=False)
class Knowledge:
    """chain: a guess at it. is_calibrated: whether samples have given that, with the fields.

    is_stated: whether the data were divided by a transfer function.
    given: which of delay, phase and gain the user has fixed at the guess's values.
    paper: the paper's model, if it is near enough to compete.
    """

    chain: ReceiveChain | None
    is_stated: bool
    is_calibrated: bool = False
    given: tuple[str, ...] = ()
    paper: Estimates | None = None


def fit_objects(
    scans: Sequence[tuple[CoarseView, Spectrum]], known: Knowledge, context: Context
) -> tuple[Tracer, ObjectFit] | None:
    """None if the paper's model does as well. The result is cached for further images."""
    view = scans[0][0]
    key = [*([view.identity, spectrum] for view, spectrum in scans), known]
    if not (found := search.cached(key, lambda: _search(scans, known, context), context)):
        return None
    species = dictionary.object_species(view.material, view.dynamics)[-1]
    pairs = zip(species, found.shares.tolist(), strict=False)
    return Tracer(tuple(replace(s, share=x) for s, x in pairs if x), view.material), found


def _search(
    scans: Sequence[tuple[CoarseView, Spectrum]], known: Knowledge, context: Context
) -> ObjectFit | None:
    """The stated curve is kept if any tracer explains the scans with it.

    Where the paper's model is far off, only a fit with a free curve gives a start for that test.
    """
    terms, view = [ObjectTerm(*scan) for scan in scans], scans[0][0]
    quick, coarse, fine = dictionary.object_species(view.material, view.dynamics)

    def as_stated(chain: ReceiveChain, species: list[Species], start: Array) -> ObjectFit:
        prior = SharePrior(dictionary.typical_shares(species), FREE_SHARES)
        belief = Belief(chain, search.AS_STATED, species, start, prior, held=known.given)
        return climb(terms, belief, context)

    if paper := known.paper:
        for species in [quick, fine][: 1 + (quick != fine)]:
            found = as_stated(paper.chain, species, dictionary.near(species, paper))
            if found.explains_scans:
                return _pruned(found, species, view) if _leads(found, paper, terms[0]) else None
    tried = []
    for belief in _with_free_curves(terms, coarse, known):
        tried.append(climb(terms, belief, context))
        if tried[-1].explains_scans:
            break
    found = min(tried, key=lambda each: (each.error, each.cost))
    if known.is_stated and not (paper or known.is_calibrated):
        chain = replace(ReceiveChain.of(found.curve), curve=Curve())
        start = np.pad(found.shares, (0, len(fine) - len(coarse)))
        if (stated := as_stated(known.chain or chain, fine, start)).explains_scans:
            return _pruned(stated, fine, view)
    return _pruned(found, coarse, view)


def _with_free_curves(
    terms: Sequence[ObjectTerm], species: list[Species], known: Knowledge
) -> Iterator[Belief]:
    """From particles in equilibrium, then from slow ones, and then with other signs."""
    typical = dictionary.typical_shares(species)
    latitude = search.OTHER_TRACER if known.is_calibrated else search.UNKNOWN
    for guess, rank in ((TYPICAL, 0), (SLOW, 0), (TYPICAL, 1)):
        narrow = SHARE_WIDTH * typical / typical[species.index(TYPICAL)]
        prior = SharePrior(typical, narrow if guess == TYPICAL else FREE_SHARES)
        start = np.array([each == guess for each in species], float)
        if not start.any():
            continue
        if not (known.chain and (known.is_calibrated or known.given)):
            chain = first_chains(terms, guess, known.chain, known.is_stated)[rank]
            yield Belief(chain, latitude, species, start, prior, mean=flat_mean(terms, chain))
        elif not rank:
            yield Belief(known.chain, latitude, species, start, prior, held=known.given)


def _leads(found: ObjectFit, paper: Estimates, term: ObjectTerm) -> bool:
    """Whether the mixture that `term` has just been fitted with beats the paper's model.

    By Akaike's criterion each source costs 2 in χ², since it has fitted a little of the noise. The
    mixture is free to be a little too sharp, so the paper's model is too.
    """
    term.occam, state = 0.0, State(found.shares, found.logarithm, found.coupling, np.zeros(3))
    own = term.cost(state, np.exp(found.curve.logarithm_at(term.omega))) + 2 * term.source_count
    sizes = paper.diameter * np.exp([0, 2 * OVERFIT])
    lead = min(paper_cost(term, paper, size) + 2 * term.source_count for size in sizes) - own
    log.debug("The mixture leads the paper's model by %.0f in χ².", lead)
    return lead > LEAST_LEAD


def _pruned(found: ObjectFit, species: list[Species], view: CoarseView) -> ObjectFit:
    groups, signal = dictionary.simulation_groups(species), found.shares @ found.signals
    chosen, shares = sparse_approximation(
        found.signals, signal, groups, SPECIES[view.dimensions], PRUNED
    )
    return replace(found, shares=np.bincount(chosen, shares))
