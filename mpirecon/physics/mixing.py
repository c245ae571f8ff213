"""Spectra of Langevin particles in a Lissajous sequence, without following them through time.

L(r)/r is a sum of Gaussians, and a Gaussian is a product over the axes. If each axis has one tone,
each factor is a Fourier series in that tone, and a bin holds the few products whose orders mix to
its frequency. For a volume that is about thirty times quicker than `point_spectra`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from mpirecon.arrays import Array
from mpirecon.physics.langevin import langevin_ratio
from mpirecon.physics.sequence import ScanSequence

GAUSSIANS_PER_DECADE = 3.6  # of their rates in the sum for L(r)/r; more are more exact, and slower
NEGLIGIBLE = 1e-4  # relative size of a Fourier coefficient at which its series is cut off
MAX_PRODUCTS = 8  # mixing products summed in a bin, the strongest first; bounds the time
MAX_ORDERS = 64  # along an axis; particles that need more are followed through time instead
ROWS_AT_ONCE = 32  # bounds the temporary arrays


@dataclass(frozen=True, eq=False)
class Tones:
    """field = offset + amplitude · cos(2π · bin · sample / V + phase); each (3,), in T and rad."""

    offset: Array
    amplitude: Array
    bins: Array
    phase: Array


def tones_of(sequence: ScanSequence) -> list[Tones] | None:
    """Find each patch's tones; None unless the gradient is diagonal and no axis has two tones."""
    gradient = sequence.gradient
    if gradient.ndim > 2 or abs(gradient - np.diag(gradient.diagonal())).max() > 1e-9:
        return None
    patches = []
    for field in sequence.field:
        spectrum = fft.rfft(field.T, norm="forward")
        bins = abs(spectrum[:, 1:]).argmax(axis=1) + 1
        offset, tone = spectrum[:, 0].real.copy(), 2 * spectrum[range(3), bins]
        spectrum[:, 0] = spectrum[range(3), bins] = 0
        driven = abs(tone) > 1e-6 * sequence.amplitude
        if abs(spectrum).max() > 1e-6 * sequence.amplitude or len(set(bins[driven])) < driven.sum():
            return None
        patches.append(Tones(offset, abs(tone) * driven, bins, np.angle(tone)))
    return patches


def is_mixable(tones: Sequence[Tones], saturation_field: float) -> bool:
    """Whether the series end within the orders that are kept."""
    return all(_orders(patch.amplitude / saturation_field).max() <= MAX_ORDERS for patch in tones)


def mixed_spectra(
    sequence: ScanSequence,
    tones: Tones,
    saturation_field: float,
    positions: Sequence[Array],
    amounts: Sequence[Array],
    wanted: Array,
) -> Array:
    """Compute one patch's spectra, scaled as `point_spectra`, of images separable over the axes.

    Along each axis, `amounts` (n, N) has n profiles over the `positions` (N,) m. `wanted` (3, K)
    marks R rows. The result is complex64 (nx · ny · nz, R).
    """
    amplitude = tones.amplitude / saturation_field
    slopes = sequence.gradient.diagonal()
    static = [(slopes[a] * positions[a] + tones.offset[a]) / saturation_field for a in range(3)]
    reach = np.linalg.norm([abs(static[a]).max() + amplitude[a] for a in range(3)])
    rates, weights = _gaussians(float(reach))
    series = [_series(static[a], amplitude[a], rates) @ amounts[a].T for a in range(3)]
    x, y, z = (part.astype(np.float32) for part in (series[0] * weights[:, None], *series[1:]))

    channels, bins = np.nonzero(wanted)
    orders, present = _products(tones, amplitude, bins)
    factors = present * np.exp(1j * orders @ tones.phase) * 1j * sequence.omega[bins, None]
    orders, factors = abs(orders).astype(int), factors.astype(np.complex64)
    result = np.empty((len(bins), x.shape[-1] * y.shape[-1], 2 * z.shape[-1]), np.float32)
    for start in range(0, len(bins), ROWS_AT_ONCE):
        some = slice(start, start + ROWS_AT_ONCE)
        own = (channels[some, None] == range(3)).astype(int)
        xs, ys, zs = (part[own[:, [a]], orders[some, :, a]] for a, part in enumerate((x, y, z)))
        count, terms = len(own), orders.shape[1] * len(rates)
        planes = (xs[..., None] * ys[..., None, :]).reshape(count, terms, -1)
        lines = (zs * factors[some, :, None, None]).reshape(count, terms, -1).view(np.float32)
        np.matmul(planes.swapaxes(1, 2), lines, out=result[some])
    return result.view(np.complex64).reshape(len(bins), -1).T


def _gaussians(reach: float) -> tuple[Array, Array]:
    """Fit rates and weights so that L(r)/r ≈ Σ weight · exp(-rate · r²), for r up to `reach`."""
    slowest, fastest = 0.3 / max(reach, 3) ** 2, 1.2
    count = int(GAUSSIANS_PER_DECADE * np.log10(fastest / slowest)) + 1
    rates, squares = np.geomspace(slowest, fastest, count), np.linspace(0, max(reach, 3), 400) ** 2
    relative = np.exp(-np.outer(squares, rates)) / langevin_ratio(squares)[:, None]
    return rates, np.linalg.lstsq(relative, np.ones(len(squares)), rcond=1e-9)[0]


def _series(static: Array, amplitude: float, rates: Array) -> Array:
    """Expand a Gaussian, and the field times it, in cosines: (2, orders, rates, positions)."""
    angles = np.pi * (np.arange(MAX_ORDERS + 1) + 0.5) / (MAX_ORDERS + 1)
    field = static + amplitude * np.cos(angles)[:, None, None]
    gaussians = np.exp(-rates[:, None] * field**2)
    return fft.dct(np.stack([gaussians, field * gaussians]), axis=1, norm="forward")


def _orders(amplitude: Array) -> Array:
    """Return the order (3,) by which each axis' series is negligible, from L's poles at ±iπ."""
    decay = np.arcsinh(np.pi / np.maximum(amplitude, 1e-9))
    return np.ceil(-np.log(NEGLIGIBLE) / decay) * (amplitude > 0)


def _products(tones: Tones, amplitude: Array, bins: Array) -> tuple[Array, Array]:
    """Find the signed orders (R, J, 3) of each bin's strongest products, and which (R, J) exist."""
    reach = _orders(amplitude)
    limits = np.minimum(2.5 * reach, MAX_ORDERS).astype(int)
    # The orders along the axis that has most follow from the other two.
    last = int(limits.argmax())
    ranges = [np.arange(-n, n + 1) if a != last else [0] for a, n in enumerate(limits)]
    others = np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1).reshape(-1, 3)
    mixed, tone = others @ tones.bins, tones.bins[last]
    by_remainder = np.argsort(mixed % tone, kind="stable")
    starts, ends = np.searchsorted((mixed % tone)[by_remainder], [bins % tone, bins % tone + 1])
    slots = starts[:, None] + np.arange(max((ends - starts).max(), 1))
    chosen = by_remainder[np.minimum(slots, len(mixed) - 1)]
    orders = others[chosen]
    orders[..., last] = (bins[:, None] - mixed[chosen]) // tone
    relative_order = np.linalg.norm(orders / np.maximum(reach, 1), axis=-1)
    relative_order[(slots >= ends[:, None]) | (abs(orders[..., last]) > limits[last])] = np.inf
    present = (relative_order <= relative_order.min(axis=1, keepdims=True) + 1) & np.isfinite(
        relative_order
    )
    best = np.argsort(relative_order, axis=1)[
        :, : np.clip(present.sum(axis=1).max(), 1, MAX_PRODUCTS)
    ]
    present = np.take_along_axis(present, best, 1)
    return np.take_along_axis(orders, best[..., None], 1) * present[..., None], present
