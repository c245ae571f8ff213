"""The quick fit of planes: seven iterations of ADMM, unrolled and trained from end to end.

Five of them only clip, and two correct the image with a small network.
"""

from functools import cache

import numpy as np

from mpirecon.arrays import Array
from mpirecon.methods.schedule import peak_of
from mpirecon.numerics.data_steps import Step
from mpirecon.numerics.denoisers.layers import Layers
from mpirecon.numerics.denoisers.numpy_network import shipped_weights, stacks, unrolled_stage
from mpirecon.numerics.operator import per_frame
from mpirecon.numerics.splitting import Admm, positive_part

ITERATIONS, LEARNED = 7, (3, 6)  # as trained; those in LEARNED have a network
CELL = 4  # pixels along each side of the networks' coarsest features
# Tikhonov's image of a few spots is mostly noise and model error, so their ν is raised: by this
# mean over the image's own, both relative to the peak, within these limits.
USUALLY_FILLED, SPARSENESS_RANGE = 0.2, (0.7, 5.0)


def sparseness(tikhonov: Array) -> Array:
    """(F,): the factor on each frame's balanced ν."""
    filled = tikhonov.reshape(len(tikhonov), -1).mean(axis=1) / peak_of(tikhonov)
    return np.clip(USUALLY_FILLED / filled.clip(1e-3), *SPARSENESS_RANGE)


@cache
def _layers() -> Layers:
    return Layers(shipped_weights("unrolled"))


def unrolled_fit(step: Step, tikhonov: Array, nu: Array, peak: Array) -> Array:
    """Images like `tikhonov`, which is (F, [T,] H, W). nu, peak: (F,), as `schedule` has them."""
    weights, networks = shipped_weights("unrolled"), _Networks(tikhonov, peak)
    penalties, relaxations = np.exp(weights["log_penalties"]), weights["relaxations"].tolist()
    splitting = Admm(step, positive_part(tikhonov), penalties[0] * nu)

    def corrected(noisy: Array, _: Array) -> Array:
        return networks.corrected(noisy, splitting.image)

    for index in range(ITERATIONS):
        denoise = corrected if index in LEARNED else positive_part
        splitting.iterate(penalties[index] * nu, denoise, peak, relaxations[index])
    return splitting.image


class _Networks:
    """The two learned steps: the first also gets the Tikhonov image, the second its features."""

    def __init__(self, tikhonov: Array, peak: Array) -> None:
        self._tikhonov, self._peak = tikhonov, per_frame(peak, tikhonov).astype(tikhonov.dtype)
        self._memories: list[Array] = []

    def corrected(self, noisy: Array, previous: Array) -> Array:
        shown = [noisy, previous] if self._memories else [noisy, previous, self._tikhonov]
        height, width = noisy.shape[-2:]
        planes = (np.stack(shown) / self._peak).reshape(len(shown), -1, height, width)
        if height % CELL or width % CELL:
            margins = [(0, 0), (0, 0), (0, -height % CELL), (0, -width % CELL)]
            planes = np.pad(planes, margins, mode="edge")
        planes, parts = planes.astype(np.float32, copy=False), stacks(planes[0])
        name = f"stages.{int(bool(self._memories))}"
        memories: list[Array | None] = [*self._memories] or [None] * len(parts)
        results = [
            unrolled_stage(_layers(), name, planes[:, some].transpose(0, 2, 3, 1), memory)
            for some, memory in zip(parts, memories, strict=True)
        ]
        self._memories = [memory for _, memory in results]
        correction = np.concatenate([result.transpose(2, 0, 1) for result, _ in results])
        correction = correction[:, :height, :width]
        return positive_part(noisy + correction.reshape(noisy.shape) * self._peak)
