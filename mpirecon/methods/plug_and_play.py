"""The image fit: plug-and-play ADMM, from the weighted rows y of frames to their images z.

    x ← argmin |A x − y|² + μ |x − (z − u)|²       the data step
    z ← denoise(x + u, σ),   u ← u + x − z         the denoiser

The penalty μ and the strength σ follow `schedule`, in multiples of each frame's ν and peak.
"""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array
from mpirecon.methods import schedule, unrolled
from mpirecon.methods.priors import Prior
from mpirecon.numerics.data_steps import DataSolver, Step
from mpirecon.numerics.operator import per_frame
from mpirecon.numerics.splitting import Admm, Denoiser, positive_part

TIKHONOV_STEPS = 5  # iterations without a denoiser, up to which the fit stays a Tikhonov one
TIKHONOV_PENALTY = 4  # of ADMM in those steps, over ν. They are so few that they relax fully.
# Their centre: a share of the guess, since all of it would blur what moves, less one of the peak.
GUESS_SHARE, GUESS_HAZE = 0.8, 0.1
TV_WEIGHT = 0.02  # of the peak: the height of the steps that total variation flattens
# Positivity alone overshoots on a flat body by about this factor, and TV mends that. Where TV
# lowers a volume's peak less, it blunts thin shapes, so up to this share of its work is undone.
FLAT_OVERSHOOT, MOST_KEPT = 1.8, 1 / 3
HAZE = 0.3  # of the peak: what each iteration takes off every voxel of a wide grid


@dataclass(frozen=True, eq=False)
class PlugAndPlay:
    """Reconstruct stacks of frames with `solver` and `prior`.

    nu: that of the reference frame. noise: of a row, as that ν implies it.
    is_wide: whether the grid reaches far beyond the trajectory. An even haze there gives almost no
    signal and has no edges, so only an L1 penalty keeps it out.
    is_unrolled: whether `unrolled.unrolled_fit` stands in for the iterations.
    """

    solver: DataSolver
    prior: Prior
    iterations: int
    nu: float
    noise: float
    is_wide: bool = False
    is_unrolled: bool = False

    @property
    def is_tikhonov(self) -> bool:
        """Whether the fit is Tikhonov's, with or without positivity. All frames then share ν."""
        return self.prior.name is None and self.iterations <= TIKHONOV_STEPS

    def __call__(
        self, rows: Array, guess: Array | None = None, count: Callable[[int], Iterable[int]] = range
    ) -> Array:
        """From (F, R) to (F, *shape). A Tikhonov fit is drawn towards the images `guess`."""
        step, nu = self.solver.bind(rows), np.full(len(rows), self.nu)
        zero = np.zeros((len(rows), *self.solver.shape), np.float32)
        if self.is_tikhonov:
            return self._tikhonov(step, zero if guess is None else guess.reshape(zero.shape), nu)

        start, largest = step(zero, nu), max(schedule.LARGEST_NU * self.solver.norm, self.nu)
        nu = np.minimum((self.noise / schedule.peak_of(start)) ** 2, largest)
        nu *= unrolled.sparseness(start) if self.is_unrolled else 1
        start = step(zero, nu)
        peak = np.maximum(schedule.peak_of(start), self.noise / np.sqrt(largest))
        if self.is_unrolled:
            return unrolled.unrolled_fit(step, start, nu, peak)

        admm = Admm(step, positive_part(start) if self.prior.positivity else start, nu)
        if self.prior.positivity:
            admm.run(range(schedule.WARM_UP_ITERATIONS), nu, self._clearing(positive_part), peak)
        refine = self._with_network if self.prior.network else self._with_convex_prior
        image = refine(admm, nu, peak, count(self.iterations))
        if not self.prior.positivity:
            return image

        # ADMM is slowest in the strongest components, and its error would pass for the model's.
        nu = np.maximum(schedule.LARGEST_NU * self.solver.norm, schedule.CLOSING_PENALTY * nu)
        return Admm(step, image, nu).run(
            range(schedule.CLOSING_ITERATIONS), nu, positive_part, peak, relaxation=1
        )

    def _tikhonov(self, step: Step, guess: Array, nu: Array) -> Array:
        """argmin |A x − y|² + ν |x − guess|², or a few steps towards it with x ≥ 0."""
        if not self.prior.positivity:
            return step(guess, nu)
        penalty = TIKHONOV_PENALTY if self.iterations > 1 else 1
        first = step(GUESS_SHARE * guess, penalty * nu)
        admm = Admm(step, positive_part(first), penalty * nu)
        admm.multiplier = first - admm.image
        centre = GUESS_SHARE * guess - per_frame(
            GUESS_HAZE * schedule.peak_of(guess), guess
        ).astype(guess.dtype)

        def proximal(images: Array, _: Array) -> Array:
            return positive_part((penalty * images + centre) / (penalty + 1))

        return admm.run(range(self.iterations - 1), penalty * nu, proximal, nu, relaxation=2)

    def _with_convex_prior(self, admm: Admm, nu: Array, peak: Array, steps: Iterable[int]) -> Array:
        """More tracer, and more axes, make more edges, so each of them has to cost less."""
        nu = nu / (len(self.prior.spacing) * schedule.fill_of(abs(admm.image), peak))
        start = admm.image
        image = admm.run(steps, nu, self._clearing(self.prior.denoiser(TV_WEIGHT, 3)), peak)
        if len(self.prior.spacing) < 3 or not self.prior.positivity:
            return image
        overshoot = schedule.peak_of(start) / schedule.peak_of(image)
        kept = per_frame((FLAT_OVERSHOOT - overshoot).clip(0, MOST_KEPT), image).astype(image.dtype)
        return image + kept * (start - image)

    def _with_network(self, admm: Admm, nu: Array, peak: Array, steps: Iterable[int]) -> Array:
        """A network need not converge, so the later half of the iterates is averaged.

        Each is denoised in another orientation, which averages out the network's bias too.
        """
        denoise = self.prior.denoiser(is_turning=True)
        later = deque[Array](maxlen=self.iterations - self.iterations // 2)
        for iteration in steps:
            penalty, sigma = schedule.annealed(iteration)
            later.append(admm.iterate(penalty * nu, denoise, sigma * peak))
        return np.mean(later, axis=0)

    def _clearing(self, denoise: Denoiser) -> Denoiser:
        """On a wide grid, add the L1 penalty to a denoiser that clips and whose σ is the peak."""
        if not (self.is_wide and self.prior.positivity):
            return denoise
        return lambda x, peak: denoise(x - per_frame(HAZE * peak, x).astype(x.dtype), peak)
