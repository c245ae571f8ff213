"""Total-variation denoising in any dimension."""

import numpy as np

from mpirecon.arrays import Array
from mpirecon.numerics.operator import per_frame


class TotalVariation:
    """Minimises |x - image|² / 2 + weight · σ · TV(x) by Chambolle's projected gradients.

    The dual variable is kept from call to call, so inside a splitting a few iterations are
    enough; that is why this is not scikit-image's. Use one instance per stack of frames.
    `spacing` gives the voxels' relative sizes along the image axes.
    """

    def __init__(self, spacing: Array, weight: float, iterations: int) -> None:
        self._slopes = [float(slope) for slope in spacing.min() / spacing]
        self._weight, self._iterations = weight, iterations
        self._dual: Array | None = None

    def __call__(self, images: Array, sigma: Array) -> Array:
        strength = per_frame(np.maximum(self._weight * sigma, 1e-30), images).astype(images.dtype)
        shape = images.shape[1:]
        # On flattened frames a step along an axis is a shift by its stride, and slices stay
        # contiguous. `gates` hold the step size, and 0 where that shift would cross an edge.
        flat = (images / strength).reshape(len(images), -1)
        strides = [int(np.prod(shape[axis + 1 :])) for axis in range(len(shape))]
        step = 0.49 / sum(slope**2 for slope in self._slopes)
        gates = np.ones((len(shape), *shape), images.dtype)
        for axis, slope in enumerate(self._slopes):
            gates[axis] *= step * slope
            gates[axis].swapaxes(0, axis)[-1] = 0
        gates = gates.reshape(len(shape), 1, -1)
        if self._dual is None:
            self._dual = np.zeros((len(shape), *flat.shape), images.dtype)
        dual, slope_of = self._dual, np.zeros_like(self._dual)

        def primal() -> Array:
            result = flat.copy()
            for part, stride, slope in zip(dual, strides, self._slopes, strict=True):
                flux = part if slope == 1 else slope * part
                result += flux
                result[:, stride:] -= flux[:, :-stride]
            return result

        for _ in range(self._iterations):
            current = primal()
            for part, stride in zip(slope_of, strides, strict=True):
                np.subtract(current[:, stride:], current[:, :-stride], out=part[:, :-stride])
            slope_of *= gates
            dual += slope_of
            length = np.einsum("afn,afn->fn", dual, dual)
            dual /= np.sqrt(np.maximum(length, 1, out=length), out=length)
        return primal().reshape(images.shape) * strength
