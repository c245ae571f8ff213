"""The signal fit's start and regularisation weights. The bundled network is trained for these.

Each frame has a `peak`, that of its Tikhonov image, and ν = noise² / peak². Everything else is a
multiple of these two, so scaling the data and the noise alike scales the image alike.
"""

from collections.abc import Iterable

import numpy as np

from mpirecon.arrays import Array
from mpirecon.numerics.data_steps import Step
from mpirecon.numerics.operator import per_frame
from mpirecon.numerics.splitting import Admm, Denoiser, positive_part

HIGH_START, LOW_START = 1e-2, 1e-4  # of ν, relative to |A|²; see `reference_nu`
BALANCING_ROUNDS = 3  # each leaves about a quarter of the error in log ν
LARGEST_NU = 0.02  # relative to |A|²: beyond it, a weak frame's ν would grow until it fades
# Iterations with positivity alone, and their ADMM penalty over ν: the start that the network knows.
WARM_UP_ITERATIONS, WARM_UP_NU = 30, 1.0
OVER_RELAXATION = 1.6  # within the customary 1.5 to 1.8, which speeds up a convex problem
# Over this many iterations a network's σ / peak falls and its penalty / ν rises, as in training.
ANNEALING, SIGMA, NU = 6, (0.5, 0.2), (1.0, 3.0)
L1_SHARE = 0.3  # of the peak: the soft threshold that keeps haze out of a wide grid
LARGEST_L1 = 1e-4  # that share times ν, relative to |A|²; more would remove real tracer
# For `positive_tikhonov`, the best of a grid search on simulated series of six phantoms: ADMM's
# penalty over ν, its relaxation, the L1 weight over ν · peak, and the share of the templates, which
# blur what moves.
POSITIVE_PENALTY, POSITIVE_RELAXATION, POSITIVE_L1, TEMPLATE_SHARE = 4.0, 1.9, 0.1, 0.8
# Iterations of `restore_amount`, and its ADMM penalty: relative to |A|², and at least over ν.
# Components whose eigenvalues lie above the penalty converge within these; the others barely move.
RESTORING_ITERATIONS, RESTORING_NU, LEAST_RESTORING_NU = 10, 0.01, 30.0


def peak_of(images: Array) -> Array:
    return np.maximum(abs(images).reshape(len(images), -1).max(axis=1).astype(float), 1e-30)


def balance_nu(
    step: Step, zero: Array, nu: Array, noise: float, largest: float, rounds: int = BALANCING_ROUNDS
) -> Array:
    """The ν (F,) at which each frame's Tikhonov image has the peak noise / √ν.

    For a frame of pure noise there is none: ν grows up to `largest` and the image fades.
    """
    for _ in range(rounds):
        nu = np.minimum((noise / peak_of(step(zero, nu))) ** 2, largest)
    return nu


def reference_nu(step: Step, zero: Array, norm: float, largest: float) -> float:
    """`balance_nu` for one frame whose noise is 1, with no earlier ν to start from.

    It is approached from above, since at a low ν a model's error can make the peak, and ν would
    then fall in each round. Only a very weak frame starts low, so that it does not fade at once.
    """
    high = HIGH_START * norm
    if (first := peak_of(step(zero, np.array([high]))) ** -2)[0] < high:
        return float(balance_nu(step, zero, first, 1.0, largest, BALANCING_ROUNDS - 1)[0])
    return max(float(balance_nu(step, zero, np.array([LOW_START * norm]), 1.0, largest)[0]), high)


def warm_up(
    step: Step,
    tikhonov: Array,
    nu: Array,
    iterations: Iterable[int],
    positive: Denoiser = positive_part,
) -> Admm:
    """Start ADMM with positivity alone, which sharpens much at little cost."""
    splitting, peak = Admm(step, positive_part(tikhonov), WARM_UP_NU * nu), peak_of(tikhonov)
    for _ in iterations:
        splitting.iterate(WARM_UP_NU * nu, positive, peak, OVER_RELAXATION)
    return splitting


def with_l1_penalty(denoise: Denoiser, nu: Array, norm: float) -> Denoiser:
    """Add an L1 penalty to a denoiser that clips at 0 and whose σ is the peak.

    An even haze that reaches far beyond the trajectory gives almost no signal and has no edges,
    so neither the data nor a denoiser would keep it out of a wide grid.
    """
    share = np.minimum(L1_SHARE, LARGEST_L1 * norm / nu)
    return lambda images, peak: denoise(
        images - per_frame(share * peak, images).astype(images.dtype), peak
    )


def annealed(iteration: int) -> tuple[float, float]:
    """For a network: the multiples of ν and of the peak that are this iteration's ν and σ."""
    share = min(iteration / ANNEALING, 1)
    return NU[0] * (NU[1] / NU[0]) ** share, SIGMA[0] * (SIGMA[1] / SIGMA[0]) ** share


def positive_tikhonov(
    step: Step, zero: Array, nu: Array, steps: int, templates: Array | None = None
) -> Array:
    """A few data steps of ADMM towards argmin |A x − data|² + ν |x − centre|² with x ≥ 0.

    The centre is 0, or a share of `templates` less a constant, which acts as an L1 penalty. That
    biases the totals, so the caller who gives templates restores them.
    """
    penalty = POSITIVE_PENALTY if steps > 1 else 1.0
    centre = zero if templates is None else TEMPLATE_SHARE * templates
    first = step(centre, penalty * nu)
    splitting = Admm(step, positive_part(first), penalty * nu)
    splitting.multiplier = first - splitting.image
    if templates is not None:
        centre -= per_frame(POSITIVE_L1 * peak_of(splitting.image), centre).astype(centre.dtype)
    centre = centre / (1 + penalty)

    def proximal(images: Array, _: Array) -> Array:
        return positive_part(images * (penalty / (1 + penalty)) + centre)

    for _ in range(steps - 1):
        splitting.iterate(penalty * nu, proximal, nu, POSITIVE_RELAXATION)
    return splitting.image


def fit_positive(step: Step, image: Array, nu: Array, iterations: int) -> Array:
    splitting = Admm(step, image, nu)
    for _ in range(iterations):
        splitting.iterate(nu, positive_part, nu)
    return splitting.image


def restoring_nu(nu: Array, norm: float) -> Array:
    return np.maximum(RESTORING_NU * norm, LEAST_RESTORING_NU * nu)


def restore_amount(step: Step, image: Array, nu: Array, norm: float) -> Array:
    """Make a positive image fit the data's strongest components, and leave the others alone.

    The splitting is slowest to converge in those, and its clipping leaves a haze that would
    overstate the amount of tracer by up to a tenth.
    """
    return fit_positive(step, image, restoring_nu(nu, norm), RESTORING_ITERATIONS)
