"""One tracer's signal in the true coils, by integrating the particle dynamics at each position.

It uses no model, table or parameter of the reconstruction, and shares only the particles' dynamics.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from scipy import fft

from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.physics import debye
from mpirecon.physics.grid import Grid
from mpirecon.physics.particles import Tracer
from mpirecon.physics.point_spectra import moment_in_fields
from mpirecon.simulation.coils import TrueFields
from mpirecon.simulation.quadrature import node_distances, phantom_nodes, thickened

BLOCK = 32  # positions that one thread integrates at once, which bounds memory


@dataclass(frozen=True, eq=False)
class DirectResponse:
    """The counterpart of `Response` for a scanner with the true `fields`."""

    fields: TrueFields
    channels: tuple[int, ...]
    grid: Grid
    tracer: Tracer
    tau: Array
    context: Context

    def of_image(self, image: Array, calls: int) -> Array:
        distance = self.fields.sequence.kernel_width(1.0) * node_distances(self.grid)
        depths = self.fields.faults.thickness * ~np.isin(range(3), self.grid.axes)
        nodes = thickened(*phantom_nodes(image, self.grid, distance), depths, distance)
        return self.of_points(*nodes, calls)

    def of_points(self, points: Array, amounts: Array, calls: int) -> Array:
        sequence, starts = self.fields.sequence, range(0, len(points), BLOCK)

        def block(start: int) -> Array:
            part = points[start : start + BLOCK], amounts[start : start + BLOCK]
            return np.array([self._moment(*part, patch) for patch in range(sequence.patches)])

        total = np.zeros((sequence.patches, len(self.channels), len(sequence.omega)), complex)
        with ThreadPoolExecutor(self.context.threads) as pool:
            for done, moment in enumerate(pool.map(block, starts), 1):
                total += moment
                if calls == 1:
                    self.context.progress(f"Simulating {self.tracer}", done, len(starts))
        return total * 1j * sequence.omega * debye.relaxation(sequence.omega, self.tau)

    def _moment(self, points: Array, amounts: Array, patch: int) -> Array:
        """Compute the moment's spectrum (C, K), weighted by each receive coil's sensitivity."""
        fields, sequence = self.fields, self.fields.sequence
        static, interval = fields.selection(points, patch)
        ripple = fields.ripple(points, patch)
        seen = fields.sensitivities(points)[:, list(self.channels)] * amounts[:, None, None]
        total = np.zeros((len(self.channels), len(sequence.omega)), complex)
        for species in self.tracer.species:
            moments = moment_in_fields(
                species, self.tracer.material, sequence, patch, static, interval, ripple
            )
            spectrum = fft.rfft(np.tensordot(seen, moments, ([2, 0], [0, 1])), norm="forward")
            total += species.share * spectrum * species.lag_factor(sequence.omega)
        return total
