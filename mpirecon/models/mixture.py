"""Any mixture of particle species, in any sequence."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

import numpy as np

from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.models import mirrors
from mpirecon.models.table import Table, TableModel
from mpirecon.models.warping import simulated_warp
from mpirecon.numerics.lattice import Lattice
from mpirecon.physics.particles import Tracer
from mpirecon.physics.point_spectra import point_spectra
from mpirecon.physics.sequence import ScanSequence

MARGIN = 1.5e-3  # T of static field beyond the trajectory, over which the nodes stay even
GROWTH = 1.45  # of each further step
REACH = 0.6  # of the sweep, beyond all patches: tracer there is still seen


@dataclass(frozen=True)
class Fineness:
    """step: T of static field between nodes, unless that takes over `nodes`. rows: of a patch.

    spared: the share of the rows that may be given up for a mirror that halves the simulation.
    """

    step: float
    nodes: int
    rows: int
    spared: float = 0.0


FINE = {
    1: Fineness(5e-4, 400, 800),
    2: Fineness(9e-4, 3000, 1400),
    3: Fineness(1e-3, 13_000, 2600, 0.2),
}
"""By the number of image axes."""


class Layout:
    """The lattices and rows of a sequence's tables. They do not depend on the tracer.

    The particles are simulated in `sequence.uniform`, where patches with one drive share a table.
    `uniform_lattices` lie in that sequence, and `lattices` in the scan's own.
    """

    def __init__(
        self,
        sequence: ScanSequence,
        channels: tuple[int, ...],
        fineness: Fineness,
        context: Context,
        thickness: Array | float = 0.0,
    ) -> None:
        """`thickness` (3,) m is the tracer's extent along the axes that are not imaged."""
        self.sequence, self.channels, self.context = sequence, channels, context
        self._height, self._fineness = slab_node(sequence, thickness), fineness
        self._originals, step = _originals(sequence), fineness.step
        self._uniform = sequence if sequence.is_uniform else sequence.uniform
        self._centres = self._uniform.patch_boxes.mean(axis=1)
        while np.prod((lattice := self._centred_lattice(step)).shape) > fineness.nodes:
            step *= 1.03
        self.uniform_lattices = [lattice.shifted(centre) for centre in self._centres]
        warped = [] if sequence.is_uniform else self.uniform_lattices
        self._warps = [simulated_warp(sequence, *each) for each in enumerate(warped)]
        self.lattices = [warp.lattice for warp in self._warps] or self.uniform_lattices
        self._spacing = [channels, fineness.rows, fineness.spared, self._height, *lattice.nodes]
        self.identity = [*sequence.identity(), *self._spacing]

    @property
    def _key(self) -> list[object]:
        """`identity`, but for what only the warps depend on."""
        return [*self._uniform.identity(), *self._spacing] if self._warps else self.identity

    @cached_property
    def bins(self) -> Array:
        """(P, C, K): those in which large cores give the most signal."""
        return self._survey["bins"][self._originals]

    @cached_property
    def _survey(self) -> dict[str, Array]:
        """The bins (P, C, K) and the `mirrors`' signs (P, 7, C, K) of the patches with a table."""

        def choose() -> dict[str, Array]:
            shape = (self.sequence.patches, len(self.channels), len(self.sequence.omega))
            bins, signs = np.zeros(shape, bool), np.zeros((shape[0], 7, *shape[1:]), np.int8)
            for patch in np.unique(self._originals).tolist():
                bins[patch], signs[patch] = mirrors.survey(
                    self._uniform, patch, self.channels, self._fineness.rows, self._fineness.spared
                )
            return {"bins": bins, "signs": signs}

        return self.context.cache(["bins", *self._key], choose)

    def values(self, tracer: Tracer, by_species: bool = False) -> list[Array]:
        """Complex64 (N, R) for each patch, from the cache if they are there.

        With `by_species` each species has its own cache entry, whatever its share and lag.
        """
        table = self._sum_of_species if by_species else self._table
        own = {patch: table(tracer, patch) for patch in np.unique(self._originals).tolist()}
        values = [own[original] for original in self._originals]
        for patch, warp in enumerate(self._warps):
            values[patch] = warp(values[patch])
        return values

    def folding(self, tracer: Tracer, patch: int) -> mirrors.Folding:
        """A fixed easy axis breaks the mirror symmetry."""
        original, is_symmetric = (
            self._originals[patch],
            not any(s.easy_axis for s in tracer.species),
        )
        signs = self._survey["signs"][original][:, self.bins[original]]
        return mirrors.Folding.of(self.uniform_lattices[original].shape, signs * is_symmetric)

    def folded_values(self, tracer: Tracer, patch: int) -> Array:
        """Complex64 (n, R), at those nodes of `uniform_lattices` that `folding` simulates."""
        original, context = int(self._originals[patch]), self.context

        def simulate() -> dict[str, Array]:
            wanted = self.bins & (np.arange(self.sequence.patches) == original)[:, None, None]
            points = self.uniform_lattices[original].points()[
                self.folding(tracer, original).nodes[0]
            ]
            progress = partial(context.progress, "Simulating the particles")
            arguments = (self._uniform, points + self._height, tracer, self.channels, wanted)
            return {"values": point_spectra(*arguments, context.threads, progress)}

        key = ["folded table", *self._key, tracer.identity(), original]
        return context.cache(key, simulate)["values"]

    def _table(self, tracer: Tracer, patch: int) -> Array:
        return self.folding(tracer, patch).unfolded(self.folded_values(tracer, patch))

    def _sum_of_species(self, tracer: Tracer, patch: int) -> Array:
        omega = self.sequence.omega[np.nonzero(self.bins[patch])[1]]
        parts = (
            self._table(Tracer((species.without_lag,), tracer.material), patch)
            * (species.share * species.lag_factor(omega)).astype(np.complex64)
            for species in tracer.species
        )
        return np.asarray(sum(parts))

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
    """signal = d/dt ∫ ρ(x) · Σ share · m_species(x, t) dx, with each species' own dynamics."""

    def __init__(self, layout: Layout, tracer: Tracer, by_species: bool = False) -> None:
        """`by_species` suits a tracer whose species are common, but whose shares are not."""
        field = tracer.material.saturation_field(tracer.diameter)
        super().__init__(layout.sequence, layout.channels, layout.sequence.kernel_width(field))
        self.layout, self._tracer, self.is_transient = layout, tracer, by_species

    @property
    def bins(self) -> Array:
        return self.layout.bins

    @cached_property
    def tables(self) -> list[Table]:
        values = self.layout.values(self._tracer, self.is_transient)
        return list(map(Table, self.layout.lattices, values))

    def identity(self) -> list[object]:
        return ["mixture", *self.layout.identity, self._tracer.identity()]


def slab_node(sequence: ScanSequence, thickness: Array | float) -> Array:
    """The offset (3,) m at which a point gives the signal of a slab of that `thickness`.

    Across a plane the signal is even, so one of Gauss's two nodes stands for both.
    """
    return (
        np.where(np.isin(range(3), (*sequence.axes, *sequence.drive_axes)), 0, thickness) / 12**0.5
    )


def _originals(sequence: ScanSequence) -> Array:
    """For each patch, the first one of which it is a shifted copy."""
    if sequence.gradient.ndim > 2:  # a line's patches are turned, not shifted
        return np.arange(sequence.patches)
    drives = sequence.field - sequence.field.mean(axis=1, keepdims=True)
    tolerance, originals = 1e-3 * sequence.amplitude, np.full(sequence.patches, -1)
    while (left := np.flatnonzero(originals < 0)).size:
        originals[left[abs(drives[left] - drives[left[0]]).max(axis=(1, 2)) <= tolerance]] = left[0]
    return originals
