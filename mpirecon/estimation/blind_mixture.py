"""Which mixture of particles a scan tells of, if it tells of more than one size and one τ."""

from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from mpirecon.calibration.positive_fit import Sources
from mpirecon.context import Context
from mpirecon.data.estimates import Estimates, ReceiveChain
from mpirecon.estimation import kinds as kind_space
from mpirecon.estimation.mixture_search import MixtureSearch, Price, Trial
from mpirecon.estimation.survey import LADDER, OUTSIDE_GAIN, Survey
from mpirecon.physics.particles import Species, Tracer

DIAMETERS = LADDER[[0, 3, 4, 5, 6, 7, 8, 9]]
CAUTIONS = (0.3, 0.6, 1.2)  # prices of sharpness, under which the image shrinks to its support
STRIDE, MOST_STRIDES = 0.025, 14  # the share by which the sharpness is then raised at a time
STIFFNESS = 0.02  # with which it is held there
# That ends when two strides gain under KNEE each in χ², or when the image's sources have multiplied
# by GROWTH and a unit of sharpness gains under FLAT.
KNEE, GROWTH, FLAT = 3.4, 1.42, 0.165
FAIR_MISFIT, POOR_MISFIT, VERY_POOR_MISFIT = 1.05, 1.15, 1.3  # each calls for more kinds
MARGIN, CLEAR_MARGIN = 4.0, 12.0  # of the risk: to be chosen, and to rule the other model out


@dataclass(frozen=True, eq=False)
class Mixture:
    """risk: the least on the way to it, by which it is compared."""

    tracer: Tracer
    chain: ReceiveChain
    sources: Sources
    risk: float


def find_mixture(
    survey: Survey, estimates: Estimates, rival: Sources, free: Sequence[str], context: Context
) -> Mixture | None:
    """None unless it beats `rival`, the fit of `estimates`. `free` names parts of the chain.

    Particle dynamics take too long in a volume, so there only sizes and Debye times are mixed,
    and only if the paper's model clearly fails.
    """
    kinds = kind_space.common_kinds(survey.material, DIAMETERS)
    dynamic = survey.dimensions < 3 and survey.is_shared
    if not dynamic and rival.misfit < POOR_MISFIT:
        return None
    kinds = [kind for kind in kinds if dynamic or kind.is_langevin]
    size, tau = 1.12 * estimates.diameter, estimates.tau.mean()
    start = min(kinds, key=lambda k: (not k.is_langevin, abs(k.diameter - size), abs(k.tau - tau)))
    chains = [estimates.chain]
    if estimates.fit.fits_badly and not estimates.sign_is_sure:
        chains.append(replace(estimates.chain, polarity=-estimates.chain.polarity))

    def best_mixture() -> Mixture:
        best = None
        if rival.misfit < VERY_POOR_MISFIT or not dynamic:
            best = _search(survey, kinds, start, chains, free, context)
            if not dynamic or best.sources.misfit <= FAIR_MISFIT:
                return best
        more = kinds + kind_space.slow_kinds(survey.material) + kind_space.hastened_kinds()
        richer = _search(survey, more, start, chains, free, context)
        return richer if best is None or richer.risk < best.risk - CLEAR_MARGIN else best

    # A model that is far off gains from any freedom, so its need of sources outside proves nothing.
    had_outside = survey.has_outside
    survey.has_outside &= rival.misfit < VERY_POOR_MISFIT
    best = best_mixture()
    if had_outside and not survey.has_outside and _needs_outside(survey, best):
        best = best_mixture()
    if best.risk < rival.risk - MARGIN:
        return best
    survey.has_outside = had_outside
    return None


def _needs_outside(survey: Survey, found: Mixture) -> bool:
    """If so, `survey` admits sources outside from now on."""
    survey.has_outside = True
    wider = survey.fit(found.tracer.species, survey.response(found.chain))
    survey.has_outside = wider.cost < OUTSIDE_GAIN * found.sources.cost
    return survey.has_outside


def _search(
    survey: Survey,
    kinds: list[Species],
    start: Species,
    chains: list[ReceiveChain],
    free: Sequence[str],
    context: Context,
) -> Mixture:
    search = MixtureSearch(survey, kinds, free)
    shares = np.array([kind == start for kind in kinds], float)
    trials = [
        search.descend(search.trial(shares, chain), Price(CAUTIONS[0]), 12) for chain in chains
    ]
    trial = min(trials, key=lambda found: found.sources.cost)
    total = len(CAUTIONS) + MOST_STRIDES
    with closing(context.track("Estimating the tracer", range(total), total)) as steps:
        for caution, _ in zip(CAUTIONS, steps, strict=False):
            trial = search.descend(trial, Price(caution), 25)
        trial, risk = _sharpened(search, trial, steps)
    tracer = Tracer(search.mixture(trial.shares), survey.material)
    return Mixture(tracer, trial.chain, trial.sources, risk)


def _sharpened(search: MixtureSearch, trial: Trial, steps: Iterable[int]) -> tuple[Trial, float]:
    """From a mixture that is too blunt to just past the knee of χ²; and the least risk seen."""
    bluntest, fewest = search.sharpness(trial.shares)[0], len(trial.sources.chosen)
    risk, gain, is_past_knee = trial.sources.risk, np.inf, False
    for stride, _ in enumerate(steps, 1):
        sharper = search.descend(
            trial, Price(0, bluntest * (1 + STRIDE * stride), STIFFNESS), 8, 0.5
        )
        # Where the model is far off, any freedom gains much.
        weight = max(trial.sources.misfit**4 / 6, 1)
        last, gain = gain, (trial.sources.cost - sharper.sources.cost) / weight
        trial, risk = sharper if gain > 0 else trial, min(risk, sharper.sources.risk)
        has_grown = len(trial.sources.chosen) > GROWTH * fewest and gain < FLAT * STRIDE * bluntest
        if is_past_knee or gain <= 0:
            break
        is_past_knee = has_grown or last + gain < 2 * KNEE
        # The knee is less sure if the model still misses, and too blunt is the worse error.
        if is_past_knee and trial.sources.misfit < POOR_MISFIT:
            break
    return trial, risk
