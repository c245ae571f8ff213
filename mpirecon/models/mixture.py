"""Any mixture of kinds of particle, in any sequence."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product

import numpy as np

from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.models.table import Table, TableModel
from mpirecon.models.warping import WarpedTables, simulated_warp
from mpirecon.numerics.lattice import Lattice
from mpirecon.physics.particles import Material, Species, Tracer
from mpirecon.physics.point_spectra import point_spectra
from mpirecon.physics.sequence import ScanSequence

MARGIN = 1.5e-3  # T of static field beyond the trajectory, over which the nodes stay even
GROWTH = 1.45  # of each further step
REACH = 0.6  # of the sweep, beyond all patches: tracer there is still seen
PROBES = 48


@dataclass(frozen=True)
class Fineness:
    """step: T of static field between nodes, unless that takes over `nodes`. rows: of a patch."""

    step: float
    nodes: int
    rows: int


FINE = {1: Fineness(5e-4, 400, 800), 2: Fineness(9e-4, 3000, 1400), 3: Fineness(1e-3, 13_000, 2600)}
"""By the number of image axes."""


class Layout:
    """The lattices and rows of a sequence's tables. They do not depend on the tracer.

    The particles are simulated in `sequence.uniform`, where patches with one drive share a table.
    """

    def __init__(
        self,
        sequence: ScanSequence,
        channels: tuple[int, ...],
        fineness: Fineness,
        context: Context,
    ) -> None:
        self.sequence, self.channels, self.context = sequence, channels, context
        self._twins, step = _twins(sequence), fineness.step
        self._uniform = sequence if sequence.is_uniform else sequence.uniform
        self._centres = self._uniform.patch_boxes.mean(axis=1)
        while np.prod((lattice := self._centred_lattice(step)).shape) > fineness.nodes:
            step *= 1.03
        self.lattices = self._simulated = [lattice.shifted(centre) for centre in self._centres]
        self._rows, self._warps = fineness.rows, []
        if not sequence.is_uniform:
            self._warps = [simulated_warp(sequence, *each) for each in enumerate(self._simulated)]
            self.lattices = [warp.lattice for warp in self._warps]
        self._spacing = [channels, fineness.rows, *lattice.nodes]
        self.identity = [*sequence.identity(), *self._spacing]

    @property
    def _key(self) -> list[object]:
        """`identity`, but for what only the warps depend on."""
        return [*self._uniform.identity(), *self._spacing] if self._warps else self.identity

    @cached_property
    def bins(self) -> Array:
        """(P, C, K): those in which large cores give the most signal."""

        def choose() -> dict[str, Array]:
            spread = self._uniform.sweep + 2 * self._uniform.plane_distance
            probes = np.random.default_rng(0).uniform(-0.55, 0.55, (PROBES, 3)) * spread
            bins = np.zeros(
                (self.sequence.patches, len(self.channels), len(self.sequence.omega)), bool
            )
            for patch in np.unique(self._twins):
                wanted = np.zeros_like(bins)
                wanted[patch, :, 1:-1] = True
                points, tracer = probes + self._centres[patch], Tracer((Species(23e-9),))
                spectra = point_spectra(self._uniform, points, tracer, self.channels, wanted)
                power = np.linalg.norm(spectra, axis=0)
                least = max(np.sort(power)[-self._rows :][0], 1e-6 * power.max())
                bins[wanted] = power >= least
            return {"bins": bins[self._twins]}

        return self.context.cache(["bins", *self._key], choose)["bins"]

    def values(self, tracer: Tracer) -> Sequence[Array]:
        """Complex64 (N, R) for each patch, from the cache if they are there."""
        return self._warped(self._simulate(tracer))

    def _warped(self, values: list[Array]) -> Sequence[Array]:
        return WarpedTables(self._warps, values) if self._warps else values

    def _simulate(self, tracer: Tracer) -> list[Array]:
        def compute(patch: int) -> dict[str, Array]:
            wanted = self.bins & (np.arange(self.sequence.patches) == patch)[:, None, None]
            points, context = self._simulated[patch].points(), self.context
            progress = partial(context.progress, f"Simulating {tracer}")
            source, signs = _mirror(self._uniform, patch, self._simulated[patch], tracer)
            own, index = np.unique(source, return_inverse=True)
            arguments = (self._uniform, points[own], tracer, self.channels, wanted)
            values = point_spectra(*arguments, context.threads, progress)[index]
            _, channel, bins = np.nonzero(wanted)
            signs = signs[list(self.channels)][channel] * (-1) ** bins
            values[source != np.arange(len(points))] *= signs.astype(np.float32)
            return {"values": values}

        key = ["table", *self._key, tracer.identity()]
        own = {
            patch: self.context.cache([*key, patch], partial(compute, patch))["values"]
            for patch in np.unique(self._twins).tolist()
        }
        return [own[twin] for twin in self._twins]

    def values_by_kind(self, kinds: Sequence[Species], material: Material) -> Sequence[Array]:
        """As `values`, but each kind has its own entry in the cache, whatever its share and lag."""
        totals: dict[int, Array] = {}
        for kind in kinds:
            lag = kind.tau if kind.relaxation == "debye" else 0
            bare = replace(kind, share=1.0, tau=kind.tau - lag)
            parts = self._simulate(Tracer((bare,), material))
            for patch in np.unique(self._twins).tolist():
                omega = self.sequence.omega[np.nonzero(self.bins[patch])[1]]
                factor = (kind.share / (1 + 1j * omega * lag)).astype(np.complex64)
                totals[patch] = totals.get(patch, 0) + parts[patch] * factor
        return self._warped([totals[twin] for twin in self._twins])

    def _centred_lattice(self, step: float) -> Lattice:
        sequence, nodes = self._uniform, [np.zeros(1)] * 3
        unit = sequence.kernel_width(1.0)
        seen = sequence.covered[:, None]
        if not self.sequence.is_uniform:
            corners = np.array([*product(*self.sequence.covered.T)])
            patches = range(sequence.patches)
            seen = np.stack([self.sequence.uniform_positions(corners, p) for p in patches], axis=1)
        farthest = abs(seen - self._centres).max(axis=(0, 1))
        for axis in self.sequence.axes:
            even = sequence.sweep[axis] / 2 + MARGIN * unit[axis]
            reach = farthest[axis] + REACH * sequence.sweep[axis] + 2 * MARGIN * unit[axis]
            # No node lies at the centre, where a fluid's anisotropy has a cusp.
            gap = step * unit[axis]
            side = [gap / 2]
            while side[-1] < reach:
                gap *= GROWTH if side[-1] >= even else 1
                side.append(side[-1] + gap)
            nodes[axis] = np.r_[-np.array(side[::-1]), side]
        return Lattice(tuple(nodes))


class MixtureModel(TableModel):
    """signal = d/dt ∫ ρ(x) · Σ share · m_kind(x, t) dx, with each kind's own dynamics."""

    def __init__(self, layout: Layout, tracer: Tracer, by_kind: bool = False) -> None:
        """`by_kind` suits a tracer whose kinds are common, but whose shares are not."""
        field = tracer.material.saturation_field(tracer.diameter)
        super().__init__(layout.sequence, layout.channels, layout.sequence.kernel_width(field))
        self._layout, self._tracer, self.is_transient = layout, tracer, by_kind

    @property
    def bins(self) -> Array:
        return self._layout.bins

    @cached_property
    def tables(self) -> list[Table]:
        layout, tracer = self._layout, self._tracer
        if self.is_transient:
            values = layout.values_by_kind(tracer.species, tracer.material)
        else:
            values = layout.values(tracer)
        return list(map(Table, layout.lattices, values))

    def identity(self) -> list[object]:
        return ["mixture", *self._layout.identity, self._tracer.identity()]


def _twins(sequence: ScanSequence) -> Array:
    """For each patch, the first one of which it is a shifted copy."""
    shiftable = sequence.gradient.ndim == 2
    drives = sequence.field - sequence.field.mean(axis=1, keepdims=True)
    if not shiftable:
        return np.arange(sequence.patches)
    tolerance, twins = 1e-3 * sequence.amplitude, np.full(sequence.patches, -1)
    while (left := np.flatnonzero(twins < 0)).size:
        twins[left[abs(drives[left] - drives[left[0]]).max(axis=(1, 2)) <= tolerance]] = left[0]
    return twins


def _mirror(
    sequence: ScanSequence, patch: int, lattice: Lattice, tracer: Tracer
) -> tuple[Array, Array]:
    """For each node, itself or its earlier mirror image; and the mirror's signs (3,).

    Half a period later a Lissajous drive is mirrored, and so is the moment at the mirrored place.
    """
    nodes, half = np.arange(np.prod(lattice.shape)), sequence.samples // 2
    centre = np.array([along.mean() for along in lattice.nodes])
    gradient = sequence.gradient
    if gradient.ndim > 2 or sequence.samples % 2 or any(kind.easy_axis for kind in tracer.species):
        return nodes, np.ones(3)
    field = sequence.field[patch] + gradient @ centre
    signs = np.where((field[:half] * field[half:]).sum(axis=0) < 0, -1, 1)
    exact = abs(field[half:] - signs * field[:half]).max() < 1e-5 * sequence.amplitude
    if not exact or not np.array_equal(signs[:, None] * gradient, gradient * signs):
        return nodes, np.ones(3)
    mirrored = np.flip(nodes.reshape(lattice.shape), tuple(np.flatnonzero(signs < 0).tolist()))
    return np.minimum(nodes, mirrored.ravel()), signs
