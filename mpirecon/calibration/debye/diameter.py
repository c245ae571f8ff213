"""The cores' diameter, from the scan of an unknown object.

χ² of an image that is not negative falls steeply while the diameter rises to the true one, and
slowly beyond it, where a haze makes up for the kernel's tails. That knee is a first estimate. With
no sources allowed far from its image, χ² rises on both sides, and its least is the second.
"""

import numpy as np
from scipy import ndimage

from mpirecon.calibration.debye.positive_images import PositiveImages
from mpirecon.calibration.dictionary import LADDER
from mpirecon.calibration.objects.positive_fit import Sources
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
KNEE_ERROR = 0.015  # the standard deviation of the knee's logarithm
SUPPORT, CONFINED = 0.05, 1.3  # the share of the peak that counts as object; χ² that this may cost
OVERFIT = 0.012  # of log(diameter): a sharper kernel also fits more of the noise
STRONGEST, POOR_MISFIT = 60, 1.35  # bins, and their residual over the noise


def likeliest_diameter(images: PositiveImages, estimates: Estimates) -> tuple[float, bool]:
    """The knee for τ and the chain of `estimates`, and whether smaller cores are ruled out."""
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
    return float(f"{MARGIN * np.exp(best):.4g}"), bool(rise > STEEP)


def confined_diameter(images: PositiveImages, estimates: Estimates) -> tuple[float, float]:
    """The second estimate and its standard deviation in m, for `estimates` at the first."""
    first, steps = estimates.diameter, np.log(MARGIN) * np.arange(-1, 2)
    free = images.fit_debye(estimates, first / MARGIN)
    image, near, costs = images.smoothed(free), None, []
    support = ndimage.maximum_filter(image > SUPPORT * image.max(), 3)
    for step in steps:
        near = images.fit_debye(estimates, first * np.exp(step), near, support)
        costs.append(2 * near.residual @ near.residual)
    curvature, slope, _ = np.polyfit(steps, costs, 2)
    if curvature < KNEE_ERROR**-2 or min(costs) > 2 * CONFINED * free.residual @ free.residual:
        return first, first * KNEE_ERROR  # the object fills the field, or has faint parts
    step = np.clip(-slope / 2 / curvature - OVERFIT, -2 * KNEE_ERROR, 2 * KNEE_ERROR)
    return float(f"{first * np.exp(step):.4g}"), first * float(
        np.hypot(curvature**-0.5, OVERFIT / 2)
    )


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
