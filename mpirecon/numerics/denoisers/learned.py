"""Running a 2D network on images of any dimension, and the bundled network."""

import itertools
from collections.abc import Callable, Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np

from mpirecon.arrays import Array
from mpirecon.errors import InputError
from mpirecon.numerics.denoisers.numpy_network import NumpyNetwork, shipped_weights
from mpirecon.numerics.splitting import Denoiser

BATCH_PIXELS = 2**16  # for each call of torch, which bounds the memory of DRUNet's features
THINNEST_SLICE = 4  # voxels that a volume's slices need along both sides to be denoised


def sliced(network: Denoiser) -> Denoiser:
    """Extend a 2D network to lines, as stripes, and to volumes, as the mean over three slicings.

    `network` takes float32 (N, H, W) with H and W multiples of 8, at a scale of about 1.
    """

    def planes(images: Array, sigma: Array) -> Array:
        height, width = images.shape[1:]
        padded = np.pad(images, [(0, 0), (0, -height % 8), (0, -width % 8)], mode="edge")
        # The networks are scale-equivariant; this only keeps float32 in its range.
        scale = np.maximum(sigma, 1e-100)[:, None, None] * 10
        denoised = network(
            (padded / scale).astype(np.float32), np.full(len(sigma), 0.1, np.float32)
        )
        return (denoised[:, :height, :width] * scale).astype(images.dtype)

    def denoise(images: Array, sigma: Array) -> Array:
        if images.ndim == 2:
            return planes(images[..., None].repeat(16, axis=2), sigma).mean(axis=2)
        if images.ndim == 3:
            return planes(images, sigma)
        thick = [a for a in (1, 2, 3) if min(np.delete(images.shape[1:], a - 1)) >= THINNEST_SLICE]
        axes = thick or [1 + int(np.argmin(images.shape[1:]))]
        total = np.zeros_like(images)
        for axis in axes:
            slices = np.moveaxis(images, axis, 1)
            flat = planes(slices.reshape(-1, *slices.shape[2:]), sigma.repeat(slices.shape[1]))
            total += np.moveaxis(flat.reshape(slices.shape), 1, axis)
        return total / len(axes)

    return denoise


def in_eight_orientations(denoise: Denoiser) -> Denoiser:
    """Shows `denoise` the images in another of the square's eight orientations on each call."""
    orientations = itertools.cycle((7, 2, 5, 3, 4, 1, 6, 0))

    def turned(images: Array, sigma: Array) -> Array:
        bits = next(orientations)
        flips = tuple(axis for axis in (1, 2) if bits & axis and axis < images.ndim)
        other = 2 if bits & 4 and images.ndim > 2 else 1
        result = denoise(np.flip(images, flips).swapaxes(1, other), sigma)
        return np.ascontiguousarray(np.flip(result.swapaxes(1, other), flips))

    return turned


def require_torch(purpose: str) -> None:
    if not find_spec("torch"):
        raise InputError(
            f"{purpose} needs PyTorch, which is not installed; run 'pip install torch'"
        )


def on_torch(
    build: Callable[[], Any], weights: Mapping[str, Any], device: str, threads: int
) -> Denoiser:
    """A network from `network.py` with these weights, loaded strictly."""
    import torch

    from mpirecon.numerics.denoisers.network import with_sigma

    place = torch.device(device)
    if place.type == "cuda" and (place.index or 0) >= torch.cuda.device_count():
        raise InputError(f"--device {device}: PyTorch finds no such GPU; use --device cpu")
    torch.set_num_threads(threads)
    with torch.device("meta"):
        model = build()
    tensors = {name: torch.as_tensor(value).float() for name, value in weights.items()}
    model.load_state_dict(tensors, strict=True, assign=True)
    model = model.eval().to(place, memory_format=torch.channels_last)

    def network(images: Array, sigma: Array) -> Array:
        batch = max(BATCH_PIXELS // images[0].size, 1)
        pairs = zip(
            torch.from_numpy(images).split(batch), torch.from_numpy(sigma).split(batch), strict=True
        )
        with torch.inference_mode():
            return torch.cat(
                [model(with_sigma(*pair).to(place))[:, 0].cpu() for pair in pairs]
            ).numpy()

    return network


def bundled(device: str, threads: int, heavy: bool) -> Denoiser:
    """The bundled denoiser: in torch for a `heavy` job, which repays its import, else NumPy."""
    if device == "cpu" and not (heavy and find_spec("torch")):
        return sliced(NumpyNetwork(shipped_weights("bundled")))
    require_torch(f"--device {device}")
    from mpirecon.numerics.denoisers import network

    return sliced(on_torch(network.bundled, shipped_weights("bundled"), device, threads))


def drunet(weights: Mapping[str, Any], device: str, threads: int) -> Denoiser:
    from mpirecon.numerics.denoisers import network

    return sliced(on_torch(network.drunet, weights, device, threads))
