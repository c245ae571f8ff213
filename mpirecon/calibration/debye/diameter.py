"""The cores' diameter, from the scan of an unknown object.

χ² of an image that is not negative falls steeply while the diameter rises to the true one, and
slowly beyond it. The estimate is that knee.
"""

from dataclasses import dataclass

import numpy as np

from mpirecon.calibration.debye.positive_images import PositiveImages
from mpirecon.calibration.dictionary import LADDER
from mpirecon.calibration.positive_fit import Sources
from mpirecon.data.estimates import Estimates

KNEE = 1.1  # the fall of log χ² over log(diameter) that counts as steep
MARGIN = 1.015  # by which the true diameter lay above that knee on simulated scans
# The slope that is asked for fades out below this diameter, so that a weak scan ends near it.
SMALL, FADING = 17e-9, 0.1
START, STRIDE = 24.6e-9, 1.08
PROBE = 1.05  # the factor on the diameter at which χ² is compared
STEEP = 0.072  # the change of log χ² over that factor that pins an estimate
# The one that rules a value out, and what is added for each squared unit of the change below that
# value. Where χ² is so steep, the tables' own errors move the knee by a harmless amount.
RULED_OUT, PER_STEEPNESS = 0.06, 0.04
STRONGEST, POOR_MISFIT = 60, 1.35  # bins, and their residual over the noise


@dataclass(frozen=True, eq=False)
class DiameterFit:
    """is_determined: whether the scan objects to smaller cores."""

    diameter: float
    sources: Sources
    is_determined: bool


def likeliest_diameter(images: PositiveImages, estimates: Estimates) -> DiameterFit:
    """With τ and the receive chain of `estimates`, which hardly depend on the diameter."""
    found = {np.log(START): images.look_outside(estimates, START)}

    def sources(log: float) -> Sources:
        if log not in found:
            near = found[min(found, key=lambda known: abs(known - log))]
            found[log] = images.fit_debye(estimates, np.exp(log), near)
        return found[log]

    def cost(log: float) -> float:
        excess = (log - np.log(SMALL)) / FADING
        price = FADING * (excess - 0.5 if excess > 1 else excess**2 / 2)
        return float(np.log(sources(log).cost) + KNEE * price)

    here, stride, (low, high) = np.log(START), np.log(STRIDE), np.log(LADDER[[1, -2]])
    stride *= -1 if cost(here - stride) < cost(here) else 1
    while low < here + stride < high and cost(here + stride) < cost(here):
        here += stride
    bounds = (here - abs(stride), here + abs(stride))
    from scipy import optimize  # slow to import

    best = optimize.minimize_scalar(cost, bounds=bounds, options={"xatol": 2e-3}).x
    rise = np.log(sources(best - np.log(PROBE)).cost) - np.log(sources(best).cost)
    return DiameterFit(float(f"{MARGIN * np.exp(best):.4g}"), sources(best), bool(rise > STEEP))


def is_contradicted(images: PositiveImages, estimates: Estimates) -> tuple[bool, Sources]:
    """Whether the scan objects to the paper's model as it stands, and that model's fit."""
    own = images.look_outside(estimates, estimates.diameter, PROBE**2)
    larger = images.fit_debye(estimates, PROBE * estimates.diameter, own)
    gain = np.log(own.cost) - np.log(larger.cost)
    limit = RULED_OUT
    if gain > limit:
        smaller = images.fit_debye(estimates, estimates.diameter / PROBE, own)
        limit += PER_STEEPNESS * (np.log(smaller.cost) - np.log(own.cost)) ** 2
    residual = own.residual.view(complex)
    # By the fit: the strongest of the data would be those that the noise has raised.
    strongest = np.argsort(-abs(images.data - residual))[:STRONGEST]
    misfit = np.sqrt(np.mean(abs(residual[strongest]) ** 2))
    return bool(gain > limit or misfit > POOR_MISFIT), own
