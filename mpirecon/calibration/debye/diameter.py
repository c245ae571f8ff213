"""The cores' diameter, from the scan of an unknown object.

χ² of an image that is not negative falls steeply while the diameter rises to the true one, and
slowly beyond it, where a haze makes up for the kernel's tails. That knee is a first estimate. With
no sources allowed far from its image, χ² rises on both sides, and its least is the second.
"""

import numpy as np
from scipy import ndimage

from mpirecon.arrays import Array
from mpirecon.calibration.dictionary import LADDER, between_sizes
from mpirecon.calibration.objects.term import SOURCE_ERROR, ObjectTerm
from mpirecon.calibration.posterior import State
from mpirecon.data.estimates import Estimates
from mpirecon.physics.debye import relaxation

KNEE = 0.8  # the fall of log χ² over log(diameter) that counts as steep
KNEE_ERROR = 0.015  # of log(diameter): the knee lies below the truth by that, and scatters as much
PROBE, STEEP = 1.05, 0.05  # a factor on the diameter, and the change of log χ² that rules it out
SUPPORT, CONFINED = 0.05, 1.3  # the share of the peak that counts as object; χ² that this may cost
OVERFIT = 0.011  # of log(diameter): a sharper kernel also fits more of the noise


def paper_cost(term: ObjectTerm, estimates: Estimates, diameter: float) -> float:
    """`ObjectTerm.cost` for cores of that `diameter` in m, with the rest of the `estimates`."""
    return term.cost(*_paper_model(term, estimates, diameter))


def look_outside(term: ObjectTerm, estimates: Estimates, diameter: float = LADDER[-4]) -> None:
    """With large cores, since sources outside also make up for cores that are too small."""
    term.allow(SOURCE_ERROR)
    term.look_outside(*_paper_model(term, estimates, diameter))


def knee(term: ObjectTerm, estimates: Estimates) -> float:
    """In m."""
    from scipy import optimize  # slow to import

    best = optimize.minimize_scalar(
        lambda log: _log_cost(term, estimates, np.exp(log)) + KNEE * log,
        bounds=np.log(LADDER[[1, -2]]),
        options={"xatol": KNEE_ERROR / 10},
    )
    return float(np.exp(best.x))


def confined(term: ObjectTerm, estimates: Estimates, first: float) -> tuple[float, float | None]:
    """The diameter and its deviation in m, from the knee `first`. Without one it is a guess."""
    if _log_cost(term, estimates, first / PROBE) - _log_cost(term, estimates, first) < STEEP:
        return first, None
    term.allow(0.0)
    free, steps = paper_cost(term, estimates, first), KNEE_ERROR * np.arange(3)
    term.allowed = ndimage.maximum_filter(term.image > SUPPORT * term.image.max(), 3)
    term.sources, step, deviation = None, KNEE_ERROR, KNEE_ERROR
    costs = [paper_cost(term, estimates, first * np.exp(own)) for own in steps]
    curvature, slope, _ = np.polyfit(steps, costs, 2)
    if curvature > KNEE_ERROR**-2 and min(costs) < CONFINED * free:  # else it has no clear outline
        step = np.clip(-slope / 2 / curvature - OVERFIT, -KNEE_ERROR, 3 * KNEE_ERROR)
        deviation = float(np.hypot(curvature**-0.5, OVERFIT / 2))
    return float(f"{first * np.exp(step):.5g}"), first * deviation


def is_contradicted(term: ObjectTerm, estimates: Estimates) -> bool:
    """Whether larger cores fit far better, or the paper's model leaves too much in any case.

    Where χ² is very steep, as for points, the tables' own errors move the knee a harmless way.
    """
    look_outside(term, estimates, PROBE**3 * estimates.diameter)
    factors = (1 / PROBE, PROBE, 1)
    smaller, larger, own = (_log_cost(term, estimates, f * estimates.diameter) for f in factors)
    is_too_small = own - larger > STEEP * (1 + max(smaller - own, 0))
    return is_too_small or term.noise.fitted(term.residual).error > SOURCE_ERROR


def _log_cost(term: ObjectTerm, estimates: Estimates, diameter: float) -> float:
    """It does not depend on the noise's level. Its floor keeps a clean scan from seeming steep."""
    term.allow(SOURCE_ERROR)
    return float(np.log(paper_cost(term, estimates, diameter) + term.data.size / 2))


def _paper_model(term: ObjectTerm, estimates: Estimates, diameter: float) -> tuple[State, Array]:
    species, shares = between_sizes(diameter)
    term.use(species)
    gains = estimates.chain.response(term.omega) * relaxation(term.omega, estimates.tau)
    return State.held(shares, estimates.chain), gains
