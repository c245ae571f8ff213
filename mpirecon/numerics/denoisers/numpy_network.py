"""The residual U-Net of `network.py` evaluated with NumPy, to spare small jobs torch's import."""

from collections.abc import Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mpirecon.arrays import Array


class NumpyNetwork:
    """A network with one block per scale. Features are (H, W, channels), an image at a time."""

    def __init__(self, weights: Mapping[str, Array]) -> None:
        self._matrices = {}
        for name, weight in weights.items():
            name = name.removesuffix(".weight")
            if name.startswith("m_up") and name.endswith(".0") and ".res." not in name:
                matrix = weight.transpose(0, 2, 3, 1).reshape(len(weight), -1)
            else:
                matrix = weight.transpose(2, 3, 1, 0).reshape(-1, len(weight))
            self._matrices[name] = np.ascontiguousarray(matrix)

    def __call__(self, images: Array, sigma: Array) -> Array:
        """Denoise float32 images (N, H, W), with H and W multiples of 8."""
        return np.stack([self._denoise(*pair) for pair in zip(images, sigma, strict=True)])

    def _denoise(self, image: Array, sigma: float) -> Array:
        skips = [self._convolve(np.stack([image, np.full_like(image, sigma)], axis=-1), "m_head")]
        for level in (1, 2, 3):
            fine = self._block(skips[-1], f"m_down{level}.0")
            height, width = fine.shape[0] // 2, fine.shape[1] // 2
            cells = fine.reshape(height, 2, width, -1).swapaxes(1, 2).reshape(height * width, -1)
            skips.append((cells @ self._matrices[f"m_down{level}.1"]).reshape(height, width, -1))
        features = self._block(skips[-1], "m_body.0")
        for level in (3, 2, 1):
            features += skips[level]
            height, width, _ = features.shape
            cells = features.reshape(height * width, -1) @ self._matrices[f"m_up{level}.0"]
            fine = cells.reshape(height, width, 2, -1).swapaxes(1, 2)
            features = self._block(fine.reshape(2 * height, 2 * width, -1), f"m_up{level}.1")
        return self._convolve(features + skips[0], "m_tail")[..., 0]

    def _block(self, features: Array, name: str) -> Array:
        inner = self._convolve(features, f"{name}.res.0")
        return features + self._convolve(np.maximum(inner, 0, out=inner), f"{name}.res.2")

    def _convolve(self, features: Array, name: str) -> Array:
        height, width, channels = features.shape
        padded = np.zeros((height + 2, width + 2, channels), np.float32)
        padded[1:-1, 1:-1] = features
        rows = padded.reshape(height + 2, -1)
        patches = sliding_window_view(rows, (3, 3 * channels))[:, ::channels]
        product = patches.reshape(height * width, -1) @ self._matrices[name]
        return product.reshape(height, width, -1)
