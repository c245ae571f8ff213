"""The tracer and the receive chain of an unknown object, in a scanner unlike its header."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, product
from operator import itemgetter

import numpy as np

from mpirecon.arrays import TINY, Array
from mpirecon.calibration import dictionary, priors, starts
from mpirecon.calibration.objects.latitudes import (
    FILTER_EDGE,
    OTHER_TRACER,
    UNKNOWN,
    knots_of,
    posterior_about,
)
from mpirecon.calibration.objects.term import (
    HIGHEST_ERROR,
    TYPICAL,
    ObjectTerm,
    look_outside,
)
from mpirecon.calibration.posterior import FREE_SHARES, Posterior, SharePrior, State
from mpirecon.physics.particles import Species
from mpirecon.physics.receive_chain import Curve, ReceiveChain

FIRST_ERROR = 0.15  # of the model, while the chain is only a guess
EDGE_ERROR, LAST_EDGE_ERROR = 3.0, 0.1  # of the model there, before and after the curve is found
SHARE_WIDTH = 0.022  # of the prior on the share of TYPICAL; for others in proportion to their mean
ATTEMPTS = 3  # of the channels' signs, which only a whole search can tell for certain
# At most: with typical particles, with the shares, and with the filter's edge.
STEPS = (6, 12, 12)


@dataclass(frozen=True, eq=False)
class ChainKnowledge:
    """chain: a guess at it. is_calibrated: whether samples have given that, with the fields.

    has_transfer_function: whether the data were divided by one.
    given: which of delay, phase and gain the user has fixed at the guess's values.
    """

    chain: ReceiveChain | None
    has_transfer_function: bool
    is_calibrated: bool = False
    given: frozenset[str] = frozenset()


def search(
    terms: Sequence[ObjectTerm],
    species: list[Species],
    knowledge: ChainKnowledge,
    steps: Iterator[int],
) -> Posterior:
    """A curve can mimic much of a tracer, so the shares are held near typical ones."""
    edge = FILTER_EDGE * terms[0].rate
    for term in terms:
        term.distrust(
            (term.omega < edge) * (LAST_EDGE_ERROR if knowledge.is_calibrated else EDGE_ERROR)
        )
    typical, slow = dictionary.typical_shares(species), dictionary.slow_guesses(species)
    tried = []
    for guess, curve in _starts(terms, slow, knowledge):
        for term in terms:
            term.use([guess])
            term.noise, term.sources = replace(term.noise, error=FIRST_ERROR), None
        posterior = _first_posterior(terms, curve, knowledge)
        posterior.maximise(islice(steps, STEPS[0]), learns=False)
        for term in terms:
            term.use(species)
        width = (
            SHARE_WIDTH * typical / typical[species.index(TYPICAL)]
            if guess == TYPICAL
            else FREE_SHARES
        )
        start = np.array([each == guess for each in species], float)
        posterior.use_shares(start, SharePrior(typical, width))
        posterior.highest_error = HIGHEST_ERROR
        posterior.maximise(islice(steps, STEPS[1]))
        error = max(term.noise.error for term in terms)
        tried.append((error, posterior.misfit_cost, posterior, [term.noise for term in terms]))
        if error < HIGHEST_ERROR / 2:
            break
    *_, posterior, noises = min(tried, key=itemgetter(0, 1))
    for term, noise in zip(terms, noises, strict=True):
        term.noise = noise
    look_outside(posterior, terms)
    for term in terms:
        term.distrust((term.omega < edge) * LAST_EDGE_ERROR)
    posterior.maximise(islice(steps, STEPS[2]))
    return posterior


def _starts(
    terms: Sequence[ObjectTerm], slow: Sequence[Species], knowledge: ChainKnowledge
) -> Iterator[tuple[Species, Array]]:
    """A species and a curve to search from, the likeliest first. `slow` ones lag far behind."""
    first, *others = _ranked(terms, [TYPICAL], knowledge)
    yield first
    yield from _ranked(terms, slow, knowledge)[:1]
    yield from others[: ATTEMPTS - 1]


def _ranked(
    terms: Sequence[ObjectTerm], guesses: Sequence[Species], knowledge: ChainKnowledge
) -> list[tuple[Species, Array]]:
    """For each guess, the best of each set of `_first_curves`, by what they then explain."""
    knots, coupling, best = knots_of(terms), _coupling(terms, knowledge), []

    def cost(curve: Array) -> float:
        state = State(np.ones(1), curve, coupling, np.zeros(3))
        for term in terms:
            term.sources = None
        return Posterior(terms, knots, [], SharePrior(np.ones(1)), state).misfit_cost

    for guess in guesses:
        for term in terms:
            term.use([guess])
            term.noise = replace(term.noise, error=FIRST_ERROR)
        for curves in _first_curves(terms, guess, knots, knowledge):
            best.append(min(((cost(curve), guess, curve) for curve in curves), key=itemgetter(0)))
    return [(guess, curve) for _, guess, curve in sorted(best, key=itemgetter(0))]


def _coupling(terms: Sequence[ObjectTerm], knowledge: ChainKnowledge) -> Array:
    return knowledge.chain.coupling_matrix if knowledge.chain else np.eye(terms[0].data.shape[1])


def _first_posterior(
    terms: Sequence[ObjectTerm], curve: Array, knowledge: ChainKnowledge
) -> Posterior:
    knots, latitude = knots_of(terms), OTHER_TRACER if knowledge.is_calibrated else UNKNOWN
    chain = ReceiveChain.neutral(len(curve))
    chain = replace(chain, curve=Curve(knots, curve), coupling=_coupling(terms, knowledge))
    posterior = posterior_about(chain, latitude, terms, np.ones(1), knowledge.given)
    if not (knowledge.is_calibrated or knowledge.given):  # the start's phase is only a guess
        middle = (knots > FILTER_EDGE * terms[0].rate) & (knots < np.median(terms[0].omega))
        flat = priors.flat_curve(curve, np.flatnonzero(middle) if middle.any() else np.arange(1))
        flat[: curve.size] = (curve.real - curve.real.mean(axis=1, keepdims=True)).ravel()
        posterior.priors[0].mean[:] = flat
    return posterior


def _first_curves(
    terms: Sequence[ObjectTerm], guess: Species, knots: Array, knowledge: ChainKnowledge
) -> Iterator[list[Array]]:
    """The logarithms (C, N) of chains to start from, in sets that share their phase."""
    if knowledge.chain is not None:
        yield [knowledge.chain.logarithm(knots)]
    if knowledge.is_calibrated or knowledge.given:
        return
    term = max(terms, key=lambda each: np.linalg.norm(each.data / each.measured))
    table, noise = term.table(guess), term.noise.measured
    phase = starts.object_phase(knots, term.omega, term.data[0], table, noise)
    shapes = [power * np.log(knots) + 0 * phase for power in (0, 1, -1)]
    if not knowledge.has_transfer_function:  # noise from the coil has passed through the chain
        shapes.append(starts.noise_shape(knots, term.omega, term.measured))
    sizes, levels = np.linalg.norm(table, axis=0), []
    for shape in shapes:
        model = sizes * np.exp([np.interp(term.omega, knots, own) for own in shape])
        gains = np.log(np.linalg.norm(term.data[0] / noise, axis=1) + TINY)
        gains -= np.log(np.linalg.norm(model / noise, axis=1) + TINY)
        levels.append(shape + (gains - gains[0] - shape[0].mean())[:, None])
    for halves in product((0, np.pi), repeat=len(phase)):
        yield [level + 1j * (phase + np.array(halves)[:, None]) for level in levels]
