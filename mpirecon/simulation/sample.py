"""A phantom in the simulated scanner, and the signal that it induces."""

from functools import cached_property

import numpy as np
from scipy import ndimage

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.config.axes import per_axis
from mpirecon.config.model import Config
from mpirecon.data.recording import Acquisition
from mpirecon.errors import ParameterError
from mpirecon.models.grids import image_grid
from mpirecon.models.langevin_operator import LangevinOperator
from mpirecon.physics import debye, hastened_debye
from mpirecon.physics.particles import Tracer
from mpirecon.physics.point_spectra import point_spectra
from mpirecon.simulation import phantoms


class Sample:
    """The phantom in the scanner. Its spectra (P, C, K) are the coil's, at concentration 1."""

    def __init__(self, acquisition: Acquisition, config: Config, own_phantom: Array | None) -> None:
        self._settings, self._own_phantom = config.simulate, own_phantom
        self.sequence = acquisition.sequence(np.arange(len(acquisition.offset)))
        self.sensing = self.sequence.drive_axes
        self.channels = tuple(range(max(self.sequence.axes) + 1))
        self.grid = image_grid(
            self.sequence, config, self.sequence.kernel_width(config.particles.saturation_field)
        )
        factor = self._settings.oversampling
        self._factor = (2 if len(self.grid.axes) == 3 else 4) if factor == "auto" else factor
        self._fine = self.grid.refined(self._factor)
        if self._fine.voxels > limits.GRID_VOXELS:
            raise ParameterError(
                "simulate.oversampling",
                f"the fine grid is over {limits.GRID_VOXELS} voxels; lower it",
            )
        self._tau = per_axis(self._settings.tau, self.channels, "simulate.tau")
        nominal = config.particles.nominal
        self._tracer = Tracer(nominal.kinds[0].spread(self._settings.size_spread), nominal.material)
        self._classes = [
            (nominal.material.saturation_field(kind.diameter), kind.share)
            for kind in self._tracer.kinds
        ]

    def truth(self, frame: int) -> Array:
        return phantoms.stretched(self._moved(frame), self.grid.size) * self._settings.concentration

    def spectrum(self, frame: int) -> Array:
        return self._signal(self._moved(frame)) if self._settings.orbit else self._still

    def point_sample(self, frame: int) -> Array:
        """One voxel's tracer at its centre; frames go through the grid with x fastest."""
        index = np.unravel_index(frame, self.grid.size.tolist(), order="F")
        point = np.array([[self.grid.coordinates(axis)[index[axis]] for axis in range(3)]])
        return self._of_points(point, np.array([self.grid.voxel_volume]))

    @cached_property
    def _phantom(self) -> Array:
        if self._own_phantom is not None:
            return phantoms.stretched(self._own_phantom, self._fine.size)
        phantom = phantoms.built_in(self._settings.phantom, self._fine.size, self._settings.glyph)
        if not phantom.any():
            raise ParameterError(
                "simulate.phantom", "it is empty on this grid; check glyph and grid.size"
            )
        return phantom

    @cached_property
    def _still(self) -> Array:
        return self._signal(self._phantom)

    @cached_property
    def _operators(self) -> list[LangevinOperator]:
        return [
            LangevinOperator(self.sequence, self.channels, self._fine, field)
            for field, _ in self._classes
        ]

    def _moved(self, frame: int) -> Array:
        if not self._settings.orbit:
            return self._phantom
        angle = 2 * np.pi * frame / self._settings.frames
        shift = (
            self._settings.orbit
            * np.array([np.cos(angle), np.sin(angle), 0])
            * (self._fine.size - 1)
        )
        return ndimage.shift(self._phantom, shift, order=1)

    def _signal(self, phantom: Array) -> Array:
        if self._settings.relaxation_field is not None:
            coarser = self.grid.refined(min(self._factor, 2))
            amounts = phantoms.stretched(phantom, coarser.size).ravel() * coarser.voxel_volume
            present = amounts > 1e-4 * amounts.max()
            return self._of_points(coarser.points()[present], amounts[present])
        image = phantom.reshape(1, *self._fine.shape)
        langevin = sum(
            share * model.forward(image)
            for model, (_, share) in zip(self._operators, self._classes, strict=True)
        )
        return self._relaxed(np.asarray(langevin).view(complex))

    def _of_points(self, points: Array, amounts: Array) -> Array:
        sequence, hastening = self.sequence, self._settings.relaxation_field
        if hastening is None:
            return self._relaxed(
                amounts @ point_spectra(sequence, points, self._tracer, self.channels)
            )
        tau = np.resize(self._tau, 3)
        parts = [
            share
            * hastened_debye.field_dependent_debye_moment(
                sequence, points, amounts, field, tau, hastening
            )
            for field, share in self._classes
        ]
        return np.sum(parts, axis=0)[:, list(self.channels)] * 1j * sequence.omega

    def _relaxed(self, langevin: Array) -> Array:
        shape = (self.sequence.patches, len(self.channels), -1)
        return langevin.reshape(shape) * debye.relaxation(self.sequence.omega, self._tau)
