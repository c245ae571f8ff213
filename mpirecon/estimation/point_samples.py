"""Scans of a small sample: their most telling bins, and where in the scanner the sample lies."""

import itertools
from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.signal import Spectrum
from mpirecon.estimation.chain_problem import LONGEST_DELAY
from mpirecon.physics.grid import Grid
from mpirecon.physics.particles import Material, Species, Tracer
from mpirecon.physics.point_spectra import point_spectra
from mpirecon.physics.sequence import ScanSequence

MOST_ROWS = 1700
SEARCH_ROWS, SEARCH_PLACES = 300, 6000
GAUSS_SPACING = 1.1e-3  # T of static field across the sample, for each quadrature node


@dataclass(frozen=True, eq=False)
class PointSample:
    """The R bins of a scan that `wanted` (P, C, K) marks. data: complex (R,), over its noise.

    offsets: (Q, 3) m from the sample's centre, with `weights` (Q,), to average over its extent.
    """

    sequence: ScanSequence
    channels: tuple[int, ...]
    wanted: Array
    data: Array
    noise: Array
    offsets: Array
    weights: Array

    @property
    def channel(self) -> Array:
        """(R,) indices into `channels`."""
        return np.nonzero(self.wanted)[1]

    @property
    def omega(self) -> Array:
        return self.sequence.omega[np.nonzero(self.wanted)[2]]

    def static_field(self, place: Array) -> float:
        """The strength at `place`, in tesla, in the patch with the most signal."""
        patch = int(np.bincount(np.nonzero(self.wanted)[0], abs(self.data) ** 2).argmax())
        selection = self.sequence.selection_field(place[None], patch)[0][0, 0]
        return float(np.linalg.norm(selection + self.sequence.field[patch].mean(axis=0)))


def sample_extent(size: tuple[float, ...], sequence: ScanSequence) -> Array:
    """(3,) m. One value is a flat square in a plane, and a cube in a volume."""
    return (
        size[0] * np.isin(range(3), sequence.axes) if len(size) == 1 else np.array((*size, 0)[:3])
    )


def point_sample(
    sequence: ScanSequence, channels: tuple[int, ...], spectrum: Spectrum, size: Array
) -> PointSample:
    """For a box of `size` (3,) m."""
    whitened, usable = spectrum.values / spectrum.noise, np.isfinite(spectrum.noise)
    power = np.where(usable, abs(whitened), -1)
    wanted = usable & (power >= np.sort(power, axis=None)[-MOST_ROWS:][0])
    counts = np.ceil(size / sequence.kernel_width(GAUSS_SPACING)).clip(1, 4).astype(int)
    rules = [np.polynomial.legendre.leggauss(count) for count in counts]
    offsets = np.array([*itertools.product(*(nodes for nodes, _ in rules))]) * size / 2
    weights = np.prod([*itertools.product(*(weights for _, weights in rules))], axis=1) / 8
    data, noise = whitened[wanted], spectrum.noise[wanted]
    return PointSample(sequence, channels, wanted, data, noise, offsets, weights)


def locate(sample: PointSample, material: Material, threads: int) -> tuple[Array, float, Array]:
    """The place (3,), delay and complex gains (C,) at which Debye particles match best."""
    sequence = sample.sequence
    strong = abs(sample.data) >= np.sort(abs(sample.data))[-SEARCH_ROWS:][0]
    wanted = sample.wanted.copy()
    wanted[sample.wanted] = strong
    box = sequence.covered + np.outer([-1, 1], 0.1 * sequence.sweep)
    spacing = sequence.kernel_width(4e-4)
    while (grid := Grid.over(box, spacing, sequence.axes)).voxels > SEARCH_PLACES:
        spacing = spacing * 1.05
    tracer, places = Tracer((Species(20e-9),), material), grid.points()
    spectra = point_spectra(sequence, places, tracer, sample.channels, wanted, threads)
    omega, channel, data = sample.omega[strong], sample.channel[strong], sample.data[strong]
    rate = 2 * np.pi * sequence.drive_frequencies.max()
    delays = np.linspace(-LONGEST_DELAY, LONGEST_DELAY, 81) / rate
    advanced = (data[:, None] * np.exp(1j * np.outer(omega, delays))).astype(np.complex64)
    best = (-1.0, places[0], 0.0, np.ones(1))
    for tau in np.array([0, 0.3, 1]) / rate:
        model = spectra / (sample.noise[strong] * (1 + 1j * omega * tau))
        parts = [(model * (channel == c)).conj() for c in range(len(sample.channels))]
        powers = np.array([np.linalg.norm(part, axis=1) ** 2 for part in parts])[..., None] + 1e-300
        matches = np.array([part @ advanced for part in parts])
        # The channels share one phase, but for their signs.
        score = (abs(matches) ** 2 / powers).sum(axis=0) + abs((matches**2 / powers).sum(axis=0))
        at, lag = np.unravel_index(score.argmax(), score.shape)
        if score.max() > best[0]:
            best = (score.max(), places[at], delays[lag], (matches / powers)[:, at, lag])
    return best[1:]
