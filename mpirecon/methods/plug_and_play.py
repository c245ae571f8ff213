"""Plug-and-play ADMM: from the weighted rows of frames to their images, with one prior."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpirecon.arrays import Array
from mpirecon.methods import schedule, unrolled
from mpirecon.methods.priors import Prior, tracer_by_tracer
from mpirecon.numerics.data_steps import DualStep, SignalSolver, Step
from mpirecon.numerics.denoisers.learned import in_eight_orientations
from mpirecon.numerics.operator import per_frame
from mpirecon.numerics.splitting import Admm, Denoiser, positive_part

Counter = Callable[[str, int], Iterable[int]]

TIKHONOV_STEPS = 5  # iterations without a denoiser, up to which the fit stays a Tikhonov one
# An image's mean over its peak: from a dot to a wide body, and where `TvSchedule.nu` applies.
FILLED_RANGE, USUALLY_FILLED = (0.005, 0.5), 0.04


class TvSchedule(NamedTuple):
    """The weights of total variation.

    nu: ADMM's penalty over the frame's ν, for an image of the usual fill (mean over peak). It
    falls with that `power` of the fill, since more tracer has more edges. weight, l1_weight: of
    the TV and L1 terms, relative to the peak. iterations: within each call of the denoiser.
    """

    nu: float
    power: float
    weight: float
    l1_weight: float
    iterations: int


# Edges cost more in a volume, where thin shapes are mostly surface.
PLANE_TV, VOLUME_TV = TvSchedule(12.5, 1.0, 0.02, 0.0, 3), TvSchedule(5.0, 0.7, 0.03, 0.04, 2)
# Positivity alone overshoots on a wide, flat body by about this factor, and TV mends that. Where it
# lowers the peak less, the shapes are thin and TV blurs them, so up to this share of the start
# is kept.
FLAT_OVERSHOOT, MOST_KEPT = 1.8, 0.35


def _silently(label: str, iterations: int) -> Iterable[int]:
    return range(iterations)


@dataclass(frozen=True, eq=False)
class PlugAndPlay:
    """Reconstruct stacks of frames with `solver` and `prior`.

    nu: that of the reference frame. noise: of a row, as that ν implies it.
    not_converged: is called if the last data step stopped at its limit.
    for_amounts: keep the unrolled fit at the ν for which it is trained to give right totals.
    """

    solver: SignalSolver
    prior: Prior
    iterations: int
    nu: float
    noise: float
    not_converged: Callable[[], None] = lambda: None
    for_amounts: bool = False

    @property
    def is_linear(self) -> bool:
        return self.prior.name is None and not self.prior.positivity

    @property
    def is_tikhonov(self) -> bool:
        """Whether the fit is Tikhonov's, with or without positivity. All frames then share ν."""
        return self.is_linear or (self.prior.name is None and self.iterations <= TIKHONOV_STEPS)

    def __call__(
        self, rows: Array, count: Counter | None = None, guess: Array | None = None
    ) -> Array:
        """From (F, R) to (F, *shape). A Tikhonov fit is drawn towards the images `guess`."""
        step, nu = self.solver.bind(rows), np.full(len(rows), self.nu)
        zero = np.zeros((len(rows), *self.solver.shape), np.float32)
        guess = None if guess is None else guess.reshape(zero.shape)
        if self.is_linear:
            return self._checked(step, step(zero if guess is None else guess, nu))
        if self.is_tikhonov:
            return schedule.positive_tikhonov(step, zero, nu, self.iterations, guess)
        tikhonov = step(zero, nu)
        largest = max(schedule.LARGEST_NU * self.solver.norm, self.nu)
        for last in (False, True):
            own = np.minimum((self.noise / schedule.peak_of(tikhonov)) ** 2, largest)
            if last and self.prior.is_unrolled and not self.for_amounts:
                own *= unrolled.sparseness(tikhonov)
            if not np.allclose(own, nu, 1e-3, 0):  # as it is for the reference itself
                nu, tikhonov = own, step(zero, own)
        peak = np.maximum(schedule.peak_of(tikhonov), self.noise / np.sqrt(largest))
        if self.prior.is_unrolled:
            return unrolled.unrolled_fit(step, tikhonov, nu, peak)
        return self._iterated(step, tikhonov, nu, peak, count or _silently)

    def _iterated(
        self, step: Step, tikhonov: Array, nu: Array, peak: Array, count: Counter
    ) -> Array:
        splitting = Admm(step, tikhonov, nu)
        if self.prior.positivity:
            iterations = count("Warming up", schedule.WARM_UP_ITERATIONS)
            splitting = schedule.warm_up(
                step, tikhonov, nu, iterations, self._with_l1(positive_part, nu)
            )
        refine = self._with_network if self.prior.network else self._convex
        image = refine(splitting, nu, peak, count("Deconvolving", self.iterations))
        self._checked(step, image)
        if not self.prior.positivity:
            return image
        return schedule.restore_amount(step, image, nu, self.solver.norm)

    def _with_l1(self, denoise: Denoiser, nu: Array) -> Denoiser:
        if not self.prior.has_l1_penalty:
            return denoise
        return schedule.with_l1_penalty(denoise, nu, self.solver.norm)

    def _checked(self, step: Step, image: Array) -> Array:
        if isinstance(step, DualStep) and not step.converged:
            self.not_converged()
        return image

    def _convex(self, splitting: Admm, nu: Array, peak: Array, steps: Iterable[int]) -> Array:
        tv = VOLUME_TV if len(self.prior.spacing) == 3 else PLANE_TV
        filled = abs(splitting.image).reshape(len(nu), -1).mean(axis=1) / peak
        nu = nu * tv.nu * (USUALLY_FILLED / np.clip(filled, *FILLED_RANGE)) ** tv.power
        smooth = self._with_l1(self.prior.denoiser(tv.weight, tv.iterations), nu)
        smooth = tracer_by_tracer(smooth, len(self.prior.spacing))
        has_l1 = self.prior.name == "tv" and self.prior.positivity
        shrinkage = per_frame(has_l1 * tv.l1_weight * peak, splitting.image).astype(np.float32)

        def denoise(images: Array, sigma: Array) -> Array:
            return smooth(images - shrinkage, sigma)

        start = splitting.image.copy()
        for _ in steps:
            splitting.iterate(nu, denoise, peak, schedule.OVER_RELAXATION)
        if tv is not VOLUME_TV or not has_l1:
            return splitting.image
        overshoot = schedule.peak_of(start) / schedule.peak_of(splitting.image)
        kept = per_frame((FLAT_OVERSHOOT - overshoot).clip(0, MOST_KEPT), start).astype(np.float32)
        return splitting.image + kept * (start - splitting.image)

    def _with_network(self, splitting: Admm, nu: Array, peak: Array, steps: Iterable[int]) -> Array:
        """The mean of the later half of the iterates, each denoised in another orientation.

        This self-ensemble averages out the network's orientation bias at no cost.
        """
        denoise = in_eight_orientations(self.prior.denoiser())
        denoise = tracer_by_tracer(denoise, len(self.prior.spacing))
        total = np.zeros_like(splitting.image)
        first = self.iterations // 2
        for iteration in steps:
            weight, sigma = schedule.annealed(iteration)
            splitting.iterate(weight * nu, denoise, sigma * peak)
            if iteration >= first:
                total += splitting.image
        return total / (self.iterations - first)
