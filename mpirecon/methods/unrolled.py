"""The quick fit of planes: seven iterations of ADMM, unrolled and trained from end to end.

Five of them only clip, and two correct the image with a small network.
"""

import numpy as np

from mpirecon.arrays import Array
from mpirecon.methods.schedule import fill_of, peak_of
from mpirecon.numerics.data_steps import Step
from mpirecon.numerics.denoisers.numpy_network import shipped_weights, stacks, unrolled_stage
from mpirecon.numerics.operator import per_frame
from mpirecon.numerics.splitting import Admm, positive_part

LEARNED = (3, 6)  # the iterations that have a network, as trained
CELL = 4  # pixels along each side of the networks' coarsest features
# Tikhonov's image of a few spots is mostly noise and model error, so their ν is raised: by this
# mean over the image's own, both relative to the peak, and at most by this factor.
USUAL_FILL, MOST_SMOOTHING = 0.2, 5


def sparseness(tikhonov: Array) -> Array:
    """(F,): the factor on each frame's balanced ν."""
    return np.minimum(USUAL_FILL / fill_of(tikhonov, peak_of(tikhonov)), MOST_SMOOTHING)


def unrolled_fit(step: Step, tikhonov: Array, nu: Array, peak: Array) -> Array:
    """Images like `tikhonov`, which is (F, [T,] H, W). nu, peak: (F,), as `schedule` has them."""
    weights = shipped_weights("unrolled")
    penalties, relaxations = np.exp(weights["log_penalties"]), weights["relaxations"].tolist()
    admm = Admm(step, positive_part(tikhonov), penalties[0] * nu)
    scale, memories = per_frame(peak, tikhonov).astype(np.float32), dict[int, Array]()
    height, width = tikhonov.shape[-2:]

    def corrected(noisy: Array, _: Array) -> Array:
        """The first network also gets the Tikhonov image, and the second the first's features."""
        shown = [noisy, admm.image] if memories else [noisy, admm.image, tikhonov]
        planes = (np.stack(shown) / scale).reshape(len(shown), -1, height, width)
        planes = np.pad(planes, [(0, 0), (0, 0), (0, -height % CELL), (0, -width % CELL)], "edge")
        correction = np.empty_like(planes[0])
        for index, some in enumerate(stacks(correction)):
            correction[some], memories[index] = unrolled_stage(planes[:, some], memories.get(index))
        return positive_part(noisy + correction[:, :height, :width].reshape(noisy.shape) * scale)

    for index, (penalty, relaxation) in enumerate(zip(penalties, relaxations, strict=True)):
        admm.iterate(
            penalty * nu, corrected if index in LEARNED else positive_part, peak, relaxation
        )
    return admm.image
