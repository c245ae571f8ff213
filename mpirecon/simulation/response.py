"""One tracer's signal in ideal coils, by the cheapest method that is accurate."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.models.choice import particle_model
from mpirecon.models.langevin import LangevinModel
from mpirecon.models.model import Model
from mpirecon.numerics.operator import Operator, as_complex
from mpirecon.physics import debye
from mpirecon.physics.grid import Grid
from mpirecon.physics.line_sequence import LineSequence
from mpirecon.physics.particles import Tracer
from mpirecon.physics.point_spectra import point_spectra
from mpirecon.physics.sequence import ScanSequence
from mpirecon.simulation import phantoms

DIRECT_POINTS = 1500  # points × patches; for more, a table of dynamic particles is quicker
DIRECT_SAMPLES = 2e8  # points × samples; likewise for Langevin particles
BLOCK_VALUES = 2**23  # points × bins held at once, which bounds memory


@dataclass(frozen=True, eq=False)
class Response:
    """Computes one tracer's spectra, complex (P, C, K).

    Images lie on `grid`, and amounts are concentration × m³. `tau` (C,) s is a Debye lag of each
    channel, on top of the species' own.
    """

    sequence: ScanSequence
    channels: tuple[int, ...]
    grid: Grid
    tracer: Tracer
    tau: Array
    context: Context

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.sequence.patches, len(self.channels), len(self.sequence.omega)

    @property
    def _is_langevin(self) -> bool:
        return all(species.is_langevin for species in self.tracer.species)

    def of_image(self, image: Array, calls: int) -> Array:
        """Compute an image's spectrum.

        `calls` is how many such spectra the simulation will need.
        """
        present = np.flatnonzero(image)
        is_convolution = self._is_langevin and self.sequence.is_uniform
        if is_convolution and not isinstance(self.sequence, LineSequence):
            spectrum = sum(
                factor * as_complex(operator.forward(self._as_batch(image))).reshape(self._shape)
                for factor, operator in self._convolutions
            )
        elif self._is_direct_faster(len(present) * calls):
            amounts = image.ravel()[present] * self.grid.voxel_volume
            return self.of_points(self.grid.points()[present], amounts, calls)
        else:
            spectrum = self._as_spectrum(as_complex(self._operator.forward(self._as_batch(image))))
        return spectrum * debye.relaxation(self.sequence.omega, self.tau)

    def of_points(self, points: Array, amounts: Array, calls: int) -> Array:
        """Compute the spectrum of `amounts` (N,) at `points` (N, 3) m."""
        lattice_holds = not np.delete(points - self.grid.centre, self.grid.axes, axis=1).any()
        if self._is_langevin or self._is_direct_faster(len(points) * calls) or not lattice_holds:
            spectrum = self._direct_spectrum(points, amounts, calls == 1)
        else:
            spectrum = self._as_spectrum(
                amounts @ self._model.point_spectra(points, self._model.bins)
            )
        return spectrum * debye.relaxation(self.sequence.omega, self.tau)

    def _is_direct_faster(self, count: int) -> bool:
        if self._is_langevin:
            return count * self.sequence.patches * self.sequence.samples <= DIRECT_SAMPLES
        return count * self.sequence.patches <= DIRECT_POINTS

    def _direct_spectrum(self, points: Array, amounts: Array, is_alone: bool) -> Array:
        """Sum the spectra of the points, without a table.

        Only a lone call shows progress or caches.
        """
        context, size = self.context, max(BLOCK_VALUES // int(np.prod(self._shape)), 1)

        def report(start: int, count: int, done: int, total: int) -> None:
            if is_alone:
                reached = start + count * done // total
                context.progress(f"Simulating {self.tracer}", reached, len(points))

        def compute() -> dict[str, Array]:
            total = np.zeros(np.prod(self._shape), complex)
            for start in range(0, len(points), size):
                block = points[start : start + size]
                arguments = (self.sequence, block, self.tracer, self.channels, True)
                progress = partial(report, start, len(block))
                spectra = point_spectra(*arguments, context.threads, progress)
                total += amounts[start : start + size] @ spectra
            return {"spectrum": total.reshape(self._shape)}

        if self._is_langevin or not is_alone:
            return compute()["spectrum"]
        key = ["sample", *self.sequence.identity(), self.channels, self.tracer.identity()]
        return context.cache([*key, points, amounts], compute)["spectrum"]

    @cached_property
    def _convolutions(self) -> list[tuple[Array, Operator]]:
        def operator(tracer: Tracer) -> Operator:
            return LangevinModel(self.sequence, self.channels, tracer).operator(self.grid)

        return [
            (
                species.share / (1 + 1j * self.sequence.omega * species.tau),
                operator(replace(self.tracer, species=(species,))),
            )
            for species in self.tracer.species
        ]

    @cached_property
    def _model(self) -> Model:
        return particle_model(self.sequence, self.channels, self.tracer, self.context)

    @cached_property
    def _operator(self) -> Operator:
        return self._model.operator(self.grid)

    def _as_batch(self, image: Array) -> Array:
        return image.reshape(1, *self.grid.shape)

    def _as_spectrum(self, rows: Array) -> Array:
        spectrum = np.zeros(self._shape, complex)
        spectrum[self._model.bins] = rows.ravel()
        return spectrum


@dataclass(frozen=True, eq=False)
class FieldDependentResponse(Response):
    """Langevin particles whose `tau` falls as 1 / sqrt(1 + (H / `field`)²).

    Their dynamics are slow to integrate, so images are resampled to the grid `coarser`.
    """

    field: float
    coarser: Grid

    def of_image(self, image: Array, calls: int) -> Array:
        amounts = phantoms.stretched(image, self.coarser.size).ravel() * self.coarser.voxel_volume
        present = amounts > 1e-4 * amounts.max()
        return self.of_points(self.coarser.points()[present], amounts[present], calls)

    def of_points(self, points: Array, amounts: Array, calls: int) -> Array:
        from mpirecon.physics import field_dependent_debye  # numba is slow to import

        sequence, material, tau = self.sequence, self.tracer.material, np.resize(self.tau, 3)
        parts = [
            species.share
            * field_dependent_debye.field_dependent_debye_moment(
                sequence,
                points,
                amounts,
                material.saturation_field(species.diameter),
                tau,
                self.field,
            )
            for species in self.tracer.species
        ]
        return np.sum(parts, axis=0)[:, list(self.channels)] * 1j * sequence.omega
