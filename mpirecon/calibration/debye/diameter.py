"""The cores' diameter, from the scan of an unknown object.

χ² of an image that is not negative falls steeply while the diameter rises to the true one, and
slowly beyond it, where ever more sources fit the noise. The estimate is that knee, found as the
least of χ² plus a price on the sources and on the diameter.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mpirecon.calibration.debye.survey import Survey
from mpirecon.calibration.dictionary import LADDER
from mpirecon.calibration.positive_fit import Sources
from mpirecon.data.estimates import Estimates
from mpirecon.physics.particles import Species

SOURCE_PRICE = 1.5  # χ²; under Akaike's 2, since a source that must be positive fits less
# The price of log(diameter), in log χ²: for each unit of detail, and at most.
KNEE, STEEPEST_KNEE = 0.1, 0.34
# The slope that is asked for fades out below this diameter, so that a weak scan ends near it.
SMALL, FADING = 17e-9, 0.1
START, STRIDE, FINE_STEPS = 24.6e-9, 1.08, 7  # m; a factor on it; the steps that a stride then gets
PROBE = 1.05  # the factor on the diameter at which χ² is compared
STEEP = 0.072  # the change of log χ² over that factor that pins an estimate
# The one that rules a value out, and what is added for each squared unit of the change below that
# value. Where χ² is so steep, the tables' own errors move the knee by a harmless amount.
RULED_OUT, PER_STEEPNESS = 0.06, 0.04
TABLE_ERROR = 0.004  # share of a bin that a coarse table may miss
STRONGEST, POOR_MISFIT = 60, 1.35  # bins, and their residual over the noise


@dataclass(frozen=True, eq=False)
class DiameterFit:
    """pinned: whether the scan objects to smaller cores."""

    diameter: float
    sources: Sources
    pinned: bool


def likeliest_diameter(survey: Survey, estimates: Estimates) -> DiameterFit:
    """With τ and the receive chain of `estimates`, which hardly depend on the diameter."""
    found = {np.log(START): survey.look_outside(estimates, START)}

    def sources(log: float) -> Sources:
        if log not in found:
            near = found[min(found, key=lambda known: abs(known - log))]
            found[log] = survey.fit_debye(estimates, np.exp(log), near)
        return found[log]

    def cost(log: float, count: float) -> float:
        """With `count` sources."""
        excess, fit = (log - np.log(SMALL)) / FADING, sources(log)
        price = FADING * (excess - 0.5 if excess > 1 else excess**2 / 2)
        price *= min(KNEE * detail, STEEPEST_KNEE)
        return float(np.log(fit.cost) + price + SOURCE_PRICE * count / len(fit.residual))

    def own_cost(log: float) -> float:
        return cost(log, len(sources(log).chosen))

    detail = _detail(survey, estimates, START)
    here, stride, (low, high) = np.log(START), np.log(STRIDE), np.log(LADDER[[1, -2]])
    stride *= -1 if own_cost(here - stride) < own_cost(here) else 1
    while low < here + stride < high and own_cost(here + stride) < own_cost(here):
        here += stride
    detail = _detail(survey, estimates, np.exp(here))
    logs = here + abs(stride) * np.linspace(1, -1, 2 * FINE_STEPS + 1)
    counts = ndimage.gaussian_filter1d([float(len(sources(log).chosen)) for log in logs], 1)
    costs = np.array([*map(cost, logs, counts)])
    near = int(costs.argmin().clip(1, len(logs) - 2)) + np.arange(-1, 2)
    between = np.linspace(*logs[near[[0, -1]]], 21)
    parabola = np.polynomial.Polynomial.fit(logs[near], costs[near], 2)
    best = float(between[parabola(between).argmin()])
    rise = np.log(sources(best - np.log(PROBE)).cost) - np.log(sources(best).cost)
    return DiameterFit(float(f"{np.exp(best):.4g}"), sources(best), bool(rise > STEEP))


def is_strained(survey: Survey, estimates: Estimates) -> tuple[bool, Sources]:
    """Whether the scan objects to the paper's model as it stands, and that model's fit."""
    own = survey.look_outside(estimates, estimates.diameter, PROBE**2)
    sharper = survey.fit_debye(estimates, PROBE * estimates.diameter, own)
    gain = np.log(own.cost) - np.log(sharper.cost)
    limit = RULED_OUT
    if gain > limit:
        blunter = survey.fit_debye(estimates, estimates.diameter / PROBE, own)
        limit += PER_STEEPNESS * (np.log(blunter.cost) - np.log(own.cost)) ** 2
    residual = own.residual.view(complex)
    # By the fit: the strongest of the data would be those that the noise has raised.
    strongest = np.argsort(-abs(survey.data - residual))[:STRONGEST]
    allowed = 1 + abs(TABLE_ERROR * survey.data[strongest]) ** 2
    misfit = np.sqrt(np.mean(abs(residual[strongest]) ** 2 / allowed))
    return bool(gain > limit or misfit > POOR_MISFIT), own


def _detail(survey: Survey, estimates: Estimates, diameter: float) -> float:
    """The mean of log(1 + SNR²) over the bins, for a point that is as strong as the data."""
    table = survey.table(Species(float(LADDER[abs(LADDER - diameter).argmin()])))
    sizes = np.linalg.norm(table, axis=0) / abs(1 + 1j * survey.omega * estimates.tau.mean())
    return float(
        np.log1p((sizes * np.linalg.norm(survey.data) / np.linalg.norm(sizes)) ** 2).mean()
    )
