"""Particles of one size in equilibrium, in a field-free-point scanner: a convolution."""

import numpy as np

from mpirecon.arrays import Array
from mpirecon.models.langevin_operator import LangevinOperator
from mpirecon.models.model import Model
from mpirecon.numerics.operator import Operator
from mpirecon.physics.grid import Grid
from mpirecon.physics.particles import Tracer
from mpirecon.physics.point_spectra import point_spectra
from mpirecon.physics.sequence import ScanSequence


class LangevinModel(Model):
    """signal = d/dt ∫ ρ(x) L(|y|) y/|y| dx, with y = (G·x + H(t)) / H_sat."""

    def __init__(self, sequence: ScanSequence, channels: tuple[int, ...], tracer: Tracer) -> None:
        (kind,) = tracer.kinds
        saturation_field = tracer.material.saturation_field(kind.diameter)
        super().__init__(sequence, channels, sequence.kernel_width(saturation_field))
        self._tracer, self._saturation_field = tracer, saturation_field

    def operator(self, grid: Grid, dtype: type = np.float64, threads: int = 1) -> Operator:
        return LangevinOperator(
            self.sequence, self.channels, grid, self._saturation_field, dtype, threads
        )

    def point_spectra(self, points: Array, wanted: Array, threads: int = 1) -> Array:
        return point_spectra(self.sequence, points, self._tracer, self.channels, wanted, threads)

    def identity(self) -> list[object]:
        return ["langevin", *self.sequence.identity(), self.channels, self._saturation_field]
