"""Particles of one size in equilibrium, in a field-free-point scanner: a convolution."""

from collections.abc import Sequence

import numpy as np

from mpirecon.arrays import Array
from mpirecon.models.langevin_operator import LangevinOperator, fine_grid
from mpirecon.models.model import Model
from mpirecon.numerics.operator import Operator
from mpirecon.physics import mixing
from mpirecon.physics.grid import Grid
from mpirecon.physics.particles import Tracer
from mpirecon.physics.point_spectra import point_spectra
from mpirecon.physics.sequence import ScanSequence


class LangevinModel(Model):
    """signal = d/dt ∫ ρ(x) L(|y|) y/|y| dx, with y = (G·x + H(t)) / H_sat."""

    def __init__(self, sequence: ScanSequence, channels: tuple[int, ...], tracer: Tracer) -> None:
        (species,) = tracer.species
        saturation_field = tracer.material.saturation_field(species.diameter)
        super().__init__(sequence, channels, sequence.kernel_width(saturation_field))
        self._tracer, self._saturation_field = tracer, saturation_field
        self._tones = (sequence.is_uniform and mixing.tones_of(sequence)) or []
        self.is_separable = bool(self._tones) and mixing.is_mixable(self._tones, saturation_field)

    def operator(self, grid: Grid, dtype: type = np.float64, threads: int = 1) -> Operator:
        return LangevinOperator(
            self.sequence, self.channels, grid, self._saturation_field, dtype, threads
        )

    def point_spectra(self, points: Array, wanted: Array, threads: int = 1) -> Array:
        return point_spectra(self.sequence, points, self._tracer, self.channels, wanted, threads)

    def columns(self, grid: Grid, wanted: Array, threads: int = 1) -> Array:
        if len(grid.axes) < 3 or not self.is_separable:
            return super().columns(grid, wanted, threads)
        return self._mixed(grid, [np.eye(size) for size in grid.size], wanted)

    def mode_spectra(self, grid: Grid, modes: Sequence[Array], wanted: Array) -> Array:
        if not self.is_separable:
            return super().mode_spectra(grid, modes, wanted)
        fine = fine_grid(grid, self.resolution)
        splits = zip(modes, fine.size // grid.size, fine.spacing, strict=True)
        amounts = [profiles.repeat(split, axis=1) * step for profiles, split, step in splits]
        return self._mixed(fine, amounts, wanted)

    def _mixed(self, grid: Grid, amounts: Sequence[Array], wanted: Array) -> Array:
        rows = np.zeros((len(wanted), 3, wanted.shape[2]), bool)
        rows[:, list(self.channels)] = wanted
        images = (self._saturation_field, [grid.coordinates(axis) for axis in range(3)], amounts)
        parts = [
            mixing.mixed_spectra(self.sequence, tones, *images, own)
            for tones, own in zip(self._tones, rows, strict=True)
            if own.any()
        ]
        return np.hstack(parts)

    def identity(self) -> list[object]:
        return ["langevin", *self.sequence.identity(), self.channels, self._saturation_field]
