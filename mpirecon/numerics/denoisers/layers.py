"""Convolutional layers in NumPy, on float32 features (channels, frames, H, W).

Importing torch takes longer than these small networks need for a thousand frames.
"""

from collections.abc import Mapping

import numpy as np

from mpirecon.arrays import Array


class Layers:
    """Those of a torch `state_dict`, by their names in it."""

    def __init__(self, weights: Mapping[str, Array]) -> None:
        self._weights = weights
        self._by_rows = {
            name: np.ascontiguousarray(weight.transpose(2, 0, 3, 1).reshape(3 * len(weight), -1))
            for name, weight in weights.items()
            if weight.shape[2:] == (3, 3)
        }

    def convolve(self, name: str, features: Array) -> Array:
        """3 × 3, padded with zeros: one product for all rows of the kernel, and their shifted sum.

        That copies the features three times, where a matrix of patches would do so nine times.
        """
        channels, frames, height, width = features.shape
        flat = features.reshape(channels, -1)
        shifted = np.empty((3, *flat.shape), np.float32)
        shifted[0, :, 1:], shifted[1], shifted[2, :, :-1] = flat[:, :-1], flat, flat[:, 1:]
        shifted[0, :, ::width] = shifted[2, :, width - 1 :: width] = 0
        product = self._by_rows[f"{name}.weight"] @ shifted.reshape(3 * channels, -1)
        above, result, below = product.reshape(3, -1, height * width)
        above[:, -width:] = below[:, :width] = 0
        result.ravel()[width:] += above.ravel()[:-width]
        result.ravel()[:-width] += below.ravel()[width:]
        return self._biased(name, result.reshape(-1, frames, height, width))

    def mix(self, name: str, features: Array) -> Array:
        """1 × 1."""
        weight = self._weights[f"{name}.weight"]
        product = weight.reshape(len(weight), -1) @ features.reshape(len(features), -1)
        return self._biased(name, product.reshape(-1, *features.shape[1:]))

    def down(self, name: str, features: Array) -> Array:
        """2 × 2 with a stride of 2."""
        return self.mix(name, to_cells(features))

    def up(self, name: str, features: Array) -> Array:
        """Transposed, 2 × 2 with a stride of 2."""
        weight = self._weights[f"{name}.weight"]
        product = weight.reshape(len(weight), -1).T @ features.reshape(len(features), -1)
        return self._biased(name, from_cells(product.reshape(-1, *features.shape[1:])))

    def _biased(self, name: str, features: Array) -> Array:
        if (bias := self._weights.get(f"{name}.bias")) is not None:
            features += bias[:, None, None, None]
        return features


def to_cells(features: Array) -> Array:
    """Each 2 × 2 pixels become four channels of one, as in torch's `pixel_unshuffle`."""
    channels, frames, height, width = features.shape
    cells = features.reshape(channels, frames, height // 2, 2, width // 2, 2)
    return cells.transpose(0, 3, 5, 1, 2, 4).reshape(-1, frames, height // 2, width // 2)


def from_cells(cells: Array) -> Array:
    """The inverse of `to_cells`."""
    channels, frames, height, width = cells.shape
    features = np.empty((channels // 4, frames, 2 * height, 2 * width), cells.dtype)
    for row, column in np.ndindex(2, 2):
        features[:, :, row::2, column::2] = cells[2 * row + column :: 4]
    return features


def relu(features: Array) -> Array:
    """In place."""
    return np.maximum(features, 0, out=features)
