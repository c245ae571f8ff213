"""The networks that ship with the package, evaluated with NumPy."""

from collections.abc import Mapping
from functools import cache
from importlib import resources

import numpy as np

from mpirecon.arrays import Array
from mpirecon.numerics.denoisers.layers import Layers, pixel_shuffle, pixel_unshuffle, relu
from mpirecon.numerics.threads import stack_size


@cache
def shipped_weights(name: str) -> dict[str, Array]:
    with (resources.files("mpirecon.numerics.denoisers") / f"{name}.npz").open("rb") as file:
        return {key: weight.astype(np.float32) for key, weight in np.load(file).items()}


def stacks(images: Array) -> list[slice]:
    """Runs of the frames (F, H, W) that a network should be given together."""
    count = stack_size(images[0].size)
    return [slice(start, start + count) for start in range(0, len(images), count)]


class NumpyNetwork:
    """The residual U-Net of `network.py`, with one block per scale."""

    def __init__(self, weights: Mapping[str, Array]) -> None:
        self._layers = Layers(weights)

    def __call__(self, images: Array, sigma: Array) -> Array:
        """Denoise float32 images (N, H, W), with H and W multiples of 8."""
        return np.concatenate([self._denoise(images[some], sigma[some]) for some in stacks(images)])

    def _denoise(self, images: Array, sigma: Array) -> Array:
        layers = self._layers
        inputs = np.stack(np.broadcast_arrays(images.transpose(1, 2, 0), sigma))
        skips = [layers.convolve("m_head", inputs)]
        for level in (1, 2, 3):
            fine = self._block(f"m_down{level}.0", skips[-1])
            skips.append(layers.down(f"m_down{level}.1", fine))
        features = self._block("m_body.0", skips[-1])
        for level in (3, 2, 1):
            fine = layers.up(f"m_up{level}.0", features + skips[level])
            features = self._block(f"m_up{level}.1", fine)
        return layers.convolve("m_tail", features + skips[0])[0].transpose(2, 0, 1)

    def _block(self, name: str, features: Array) -> Array:
        inner = relu(self._layers.convolve(f"{name}.res.0", features))
        return features + self._layers.convolve(f"{name}.res.2", inner)


@cache
def _unrolled_layers() -> Layers:
    return Layers(shipped_weights("unrolled"))


def unrolled_stage(images: Array, memory: Array | None) -> tuple[Array, Array]:
    """A U-Net of two scales on cells of 2 × 2 pixels, as `tools/train_unrolled.py` defines it.

    images: (C, F, H, W) with H and W multiples of 4. memory: the first stage's features, for the
    second. Returns a correction (F, H, W) and this stage's features.
    """
    layers, name = _unrolled_layers(), "stages.0" if memory is None else "stages.1"
    cells = pixel_unshuffle(images.astype(np.float32, copy=False).transpose(0, 2, 3, 1))
    cells = cells if memory is None else np.concatenate([cells, memory])
    fine = relu(layers.convolve(f"{name}.head", cells))
    coarse = relu(layers.down(f"{name}.down", fine))
    coarse += layers.convolve(f"{name}.second", relu(layers.convolve(f"{name}.first", coarse)))
    merged = layers.up(f"{name}.up", coarse)
    merged += fine
    fine += layers.convolve(f"{name}.merge", relu(merged))
    return pixel_shuffle(layers.mix(f"{name}.tail", fine))[0].transpose(2, 0, 1), fine
