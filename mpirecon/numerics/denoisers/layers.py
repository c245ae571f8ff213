"""Convolutional layers in NumPy, on float32 features (channels, H, W, frames).

Importing torch takes longer than these small networks need for a thousand frames. The frames come
last, so that rearranging pixels moves blocks and not single numbers.
"""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from mpirecon.arrays import Array


class Layers:
    """The layers of a torch `state_dict`, by their names in it."""

    def __init__(self, weights: Mapping[str, Array]) -> None:
        self._weights = weights
        self._by_rows = {
            name.removesuffix(".weight"): _by_rows(weight, weights.get(f"{name[:-6]}bias"))
            for name, weight in weights.items()
            if weight.shape[2:] == (3, 3)
        }

    def convolve(self, name: str, features: Array) -> Array:
        """3 × 3, padded with zeros: one product for all rows of the kernel, and their shifted sum.

        That copies the features three times, where a matrix of patches would do so nine times.
        """
        channels, height, width, frames = features.shape
        flat, row = features.reshape(-1), width * frames
        inputs = np.empty((3 * channels + 1, height * row), np.float32)
        left, centre, right = inputs[:-1].reshape(3, -1)
        left[frames:], centre[:], right[:-frames] = flat[:-frames], flat, flat[frames:]
        left.reshape(-1, row)[:, :frames] = right.reshape(-1, row)[:, -frames:] = 0
        inputs[-1] = 1
        product = self._by_rows[name] @ inputs
        above, result, below = product.reshape(3, -1, height * row)
        above[:, -row:] = below[:, :row] = 0
        flat = result.reshape(-1)
        flat[row:] += above.reshape(-1)[:-row]
        flat[:-row] += below.reshape(-1)[row:]
        return flat.reshape(-1, height, width, frames)

    def mix(self, name: str, features: Array) -> Array:
        """1 × 1."""
        weight = self._weights[f"{name}.weight"]
        product = weight.reshape(len(weight), -1) @ features.reshape(len(features), -1)
        return self._biased(name, product.reshape(-1, *features.shape[1:]))

    def down(self, name: str, features: Array) -> Array:
        """2 × 2 with a stride of 2."""
        return self.mix(name, pixel_unshuffle(features))

    def up(self, name: str, features: Array) -> Array:
        """Transposed, 2 × 2 with a stride of 2."""
        weight = self._weights[f"{name}.weight"]
        product = weight.reshape(len(weight), -1).T @ features.reshape(len(features), -1)
        return self._biased(name, pixel_shuffle(product.reshape(-1, *features.shape[1:])))

    def _biased(self, name: str, features: Array) -> Array:
        if (bias := self._weights.get(f"{name}.bias")) is not None:
            features += bias[:, None, None, None]
        return features


def _by_rows(weight: Array, bias: Array | None) -> Array:
    """A 3 × 3 kernel as a matrix (3 · outputs, 3 · inputs + 1), whose last column is the bias."""
    outputs, inputs = weight.shape[:2]
    matrix = np.zeros((3, outputs, 3 * inputs + 1), np.float32)
    matrix[..., :-1] = weight.transpose(2, 0, 3, 1).reshape(3, outputs, -1)
    matrix[1, :, -1] = 0 if bias is None else bias
    return matrix.reshape(3 * outputs, -1)


def pixel_unshuffle(features: Array) -> Array:
    """Each 2 × 2 pixels become four channels of one pixel, as in torch."""
    channels, height, width, frames = features.shape
    cells = features.reshape(channels, -1, frames).take(_orders(height, width)[0], axis=1)
    return cells.reshape(-1, height // 2, width // 2, frames)


def pixel_shuffle(cells: Array) -> Array:
    """The inverse of `pixel_unshuffle`."""
    channels, height, width, frames = cells.shape
    order = _orders(2 * height, 2 * width)[1]
    features = cells.reshape(channels // 4, -1, frames).take(order, axis=1)
    return features.reshape(-1, 2 * height, 2 * width, frames)


@lru_cache(maxsize=32)
def _orders(height: int, width: int) -> tuple[Array, Array]:
    """The permutation of a plane's pixels that `pixel_unshuffle` applies, and its inverse."""
    pixels = np.arange(height * width).reshape(height // 2, 2, width // 2, 2)
    order = pixels.transpose(1, 3, 0, 2).ravel()
    return order, np.argsort(order)


def relu(features: Array) -> Array:
    """In place. NumPy's `clip` is twice as fast as its `maximum` with a scalar."""
    return features.clip(0, np.inf, out=features)
