"""The rows that a table holds, and the mirrors by which most of its nodes follow from others.

A sample at a mirrored position sees the field that it would see with that axis's drive half a turn
later. Each mixing product then changes at most its sign, whatever the particles' dynamics. A bin
obeys the mirror unless products of both signs fall into it.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from mpirecon.arrays import Array
from mpirecon.physics.particles import Species, Tracer
from mpirecon.physics.point_spectra import point_spectra
from mpirecon.physics.sequence import ScanSequence

MIRRORS = [axes for count in (1, 2, 3) for axes in itertools.combinations(range(3), count)]
PROBES, MIRRORED_PROBES = 48, 12
LARGE_CORES = Tracer((Species(23e-9),))
MISMATCH = 0.01  # of a row's signal, by which it may break a mirror
NEGLIGIBLE = 1e-5  # of the strongest row: the rounding of single precision


def survey(
    sequence: ScanSequence, patch: int, channels: tuple[int, ...], count: int, spared: float
) -> tuple[Array, Array]:
    """Up to `count` of the strongest rows, bool (C, K), and their signs (7, C, K) under MIRRORS.

    A mirror is used if at most the share `spared` of the rows break it, and those are left out.
    The signs of the other mirrors are 0.
    """
    spread, centre = (
        sequence.sweep + 2 * sequence.plane_distance,
        sequence.patch_boxes[patch].mean(0),
    )
    probes = np.random.default_rng(0).uniform(-0.55, 0.55, (PROBES, 3)) * spread
    wanted = np.zeros((sequence.patches, len(channels), len(sequence.omega)), bool)
    wanted[patch, :, 1:-1] = True
    spectra = point_spectra(sequence, probes + centre, LARGE_CORES, channels, wanted)
    power = np.linalg.norm(spectra, axis=0)
    strong = power >= max(np.sort(power)[-count:][0], 1e-6 * power.max())
    wanted[wanted.copy()] = strong
    own, bins = spectra[:MIRRORED_PROBES, strong].astype(complex), wanted[patch].copy()
    allowed = MISMATCH * np.linalg.norm(own, axis=0) + NEGLIGIBLE * power.max()
    signs, taken = np.zeros((len(MIRRORS), *bins.shape), np.int8), set[int]()
    for index, axes in enumerate(MIRRORS):
        if taken & set(axes) or not set(axes) <= set(sequence.axes):
            continue
        points = probes[:MIRRORED_PROBES] * np.where(np.isin(range(3), axes), -1, 1) + centre
        mirrored = point_spectra(sequence, points, LARGE_CORES, channels, wanted)
        sign = np.where(np.sum(own.conj() * mirrored, axis=0).real < 0, -1, 1)
        obeys = np.linalg.norm(mirrored - sign * own, axis=0) <= allowed
        if 1 - obeys.mean() <= spared:
            signs[index, wanted[patch]], taken = sign, taken | set(axes)
            bins[wanted[patch]] &= obeys
    return bins, signs


@dataclass(frozen=True, eq=False)
class Folding:
    """How a table of N nodes follows from its values (n, R) at one of each M mirror images.

    nodes: (M, n), the numbers of the simulated nodes, and then those of their mirror images.
    parities: (R,), whose bit k is set if the row changes its sign under mirror k.
    """

    nodes: Array
    parities: Array

    @classmethod
    def of(cls, shape: tuple[int, ...], signs: Array) -> "Folding":
        """For a centred lattice with no node on a mirror, and the `signs` (7, R) of `survey`."""
        every = np.arange(np.prod(shape))
        nodes, parities = every[None], np.zeros(signs.shape[1], int)
        for axes, sign in zip(MIRRORS, signs, strict=True):
            if sign.any():
                mirrored = np.flip(every.reshape(shape), axes).ravel()
                parities += len(nodes) * (sign < 0)
                nodes = nodes[:, nodes[0] < mirrored[nodes[0]]]
                nodes = np.vstack([nodes, mirrored[nodes]])
        return cls(nodes, parities)

    @cached_property
    def signs(self) -> Array:
        """(M, M), of each mirror image in a row of each parity."""
        return linalg.hadamard(len(self.nodes), np.float32)

    def of_rows(self, rows: Array) -> "Folding":
        return Folding(self.nodes, self.parities[rows])

    def unfolded(self, values: Array) -> Array:
        """The whole table, complex64 (N, R)."""
        if len(self.nodes) == 1:
            return values
        table = np.empty((self.nodes.size, values.shape[1]), np.complex64)
        for nodes, signs in zip(self.nodes, self.signs, strict=True):
            table[nodes] = values * signs[self.parities]
        return table

    def folded(self, amounts: Array) -> Array:
        """From amounts (..., N) at the nodes to those (..., M, n) that each parity sees."""
        return self.signs @ amounts[..., self.nodes]
