"""The tracers and their phantoms in the simulated scanner, and the signal that they induce."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import cycle
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import ndimage

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.config.axes import per_axis
from mpirecon.config.model import Config
from mpirecon.config.simulation import RANDOM
from mpirecon.context import Context
from mpirecon.data.image import tracer_names
from mpirecon.data.recording import Acquisition
from mpirecon.data.tracer_calibration import TracerCalibration
from mpirecon.errors import ParameterError
from mpirecon.models.grids import image_grid
from mpirecon.physics.particles import Species, Tracer
from mpirecon.physics.selection_field import SelectionField
from mpirecon.preprocess.geometry.measured_field import with_measured_field
from mpirecon.simulation import phantoms
from mpirecon.simulation.box_sample import FLAT_EDGES, NODE_DISTANCE, THICK_EDGES, BoxSample
from mpirecon.simulation.coils import TrueFields
from mpirecon.simulation.direct_response import DirectResponse
from mpirecon.simulation.faults import Faults
from mpirecon.simulation.positions import lattice_positions, spread_positions
from mpirecon.simulation.quadrature import node_distances
from mpirecon.simulation.response import FieldDependentResponse, Response

Item = TypeVar("Item")
REFERENCE = Tracer((Species(20e-9),))  # in whose iron an absolute noise is stated


class Given(NamedTuple):
    """The contents of the files that `simulate` names. phantoms: [x, y(, z)], by file name."""

    tracers: Sequence[TracerCalibration]
    phantoms: Mapping[str, Array]
    field: SelectionField | None = None


class Scene:
    """S shapes: one for each of T tracers, or any number that a single tracer fills.

    Spectra (S, P, C, K) are coil signals at the concentration 1 mol(Fe)/L.
    """

    def __init__(
        self, acquisition: Acquisition, config: Config, given: Given, context: Context
    ) -> None:
        self._settings = settings = config.simulate
        sequence = acquisition.sequence(np.arange(len(acquisition.offset)))
        if given.field:
            sequence = with_measured_field(
                sequence, given.field, np.ones(3), context, "simulate.field"
            )
        self.sequence = sequence
        self.channels = tuple(range(max(sequence.axes + sequence.drive_axes) + 1))
        width = sequence.kernel_width(config.particles.saturation_field)
        self.grid = image_grid(sequence, config, width)
        factor = settings.oversampling
        self._factor = (2 if len(self.grid.axes) == 3 else 4) if factor == "auto" else factor
        self.fine = self.grid.refined(self._factor)
        if self.fine.voxels > limits.GRID_VOXELS:
            raise ParameterError(
                "simulate.oversampling",
                f"the fine grid is over {limits.GRID_VOXELS} voxels; lower it",
            )
        self.names = tracer_names([found.name for found in given.tracers], len(given.tracers) or 1)
        if settings.is_calibration and len(self.names) > 1:
            raise ParameterError("simulate.tracer", "a system matrix is of one tracer; give one")
        self._centres = settings.sample_centers or (settings.sample_center,)
        lists = settings.phantom, settings.glyph, settings.iron or settings.concentration
        is_shared = len(self.names) == 1 and not settings.is_calibration
        self._shapes = max(map(len, (*lists, self._centres))) if is_shared else len(self.names)
        self._context = context
        self._own_phantoms = given.phantoms
        self.faults = Faults.of(settings)
        is_direct = self.faults.changes_fields or RANDOM in (settings.tracer or ())
        fields = TrueFields(acquisition, self.faults, sequence.distortion) if is_direct else None
        self._responses = self._responses_of(given, config.particles.nominal, fields, context)
        edges, usual = settings.sample_size, THICK_EDGES if settings.faults else FLAT_EDGES
        is_box = settings.faults or settings.calibration_positions
        self.has_sample_size = edges != "auto" or bool(is_box)
        self.box = BoxSample(usual if edges == "auto" else edges, self.grid)
        distance = node_distances(self.grid) if is_direct else NODE_DISTANCE
        self._offsets, self._volumes = self.box.nodes(sequence.kernel_width(1.0) * distance)

    @cached_property
    def concentrations(self) -> Array:
        """Of each shape, (S,) mol(Fe)/L."""
        if self._settings.iron is None:
            return np.array(self._each(self._settings.concentration, "concentration"))
        return np.array(self._each(self._settings.iron, "iron")) / self._litres

    def tracer_amounts(self) -> tuple[Array, Array]:
        """Return the volume in litres that each tracer fills, and its mean concentration, (T,)."""
        litres, iron = map(self._by_tracer, (self._litres, self._litres * self.concentrations))
        return litres, iron / litres

    def reference_signal(self, iron: float) -> Array:
        """Compute the spectrum (1, C, K) of `iron` mol as REFERENCE, amid the first patch."""
        scanner = self.sequence, self.channels, self.fine
        response = Response(*scanner, REFERENCE, np.zeros(len(self.channels)), self._context)
        centre = np.mean(self.sequence.patch_boxes[0], axis=0, keepdims=True)
        return response.of_points(centre, np.array([iron / 1e3]), calls=2)[:1]

    def truth_at(self, shift: Array) -> Array:
        """Return the concentrations (nx, ny, nz, T) with the phantoms moved by `shift` (3,) m."""
        images = [
            self.box.image(place + shift, self.grid)
            if phantom is None
            else phantoms.stretched(self._moved(phantom, shift), self.grid.size)
            for phantom, place in zip(self._phantoms, self._places, strict=True)
        ]
        return self._by_tracer(np.stack(images, axis=-1) * self.concentrations)

    def _by_tracer(self, values: Array) -> Array:
        return values.reshape(*values.shape[:-1], len(self.names), -1).sum(axis=-1)

    @cached_property
    def _litres(self) -> Array:
        """The volume that each shape, or a calibration's sample, fills at its peak, (S,)."""
        voxel = self.grid.voxel_volume
        if self._settings.is_calibration:
            return np.array([self.box.size.prod() if self.has_sample_size else voxel]) * 1e3
        filled = [
            self.box.size.prod() if shape is None else shape.mean() * self.grid.voxels * voxel
            for shape in self._phantoms
        ]
        return np.array(filled) * 1e3

    @cached_property
    def positions(self) -> Array:
        """The position of a calibration's sample in each frame, (N, 3) m."""
        count = self._settings.calibration_positions
        return lattice_positions(self.grid) if count is None else spread_positions(self.grid, count)

    def calibration_spectra(self, frame: int) -> Array:
        points, amounts = self.positions[[frame]], self._litres / 1e3
        if self.has_sample_size:
            points, amounts = points + self._offsets, self._volumes
        return self._responses[0].of_points(points, amounts, len(self.positions))[None]

    def _responses_of(
        self, given: Given, nominal: Tracer, fields: TrueFields | None, context: Context
    ) -> Sequence[Response | DirectResponse]:
        settings, scanner = self._settings, (self.sequence, self.channels, self.fine)
        tracers, tau = [found.tracer for found in given.tracers], np.zeros(len(self.channels))
        field = None if tracers else settings.relaxation_field
        if not tracers:
            tracers = [Tracer(nominal.species[0].spread(settings.size_spread), nominal.material)]
            tau = per_axis(settings.tau, self.channels, "simulate.tau")
        if field is None:
            if fields is None:
                return [Response(*scanner, tracer, tau, context) for tracer in tracers]
            return [DirectResponse(fields, *scanner[1:], one, tau, context) for one in tracers]
        if settings.line or fields is not None:
            raise ParameterError(
                "simulate.relaxation_field",
                "it needs a field-free point and no field faults; try simulate.tracer=brown",
            )
        coarser = self.grid.refined(min(self._factor, 2))
        return [FieldDependentResponse(*scanner, tracers[0], tau, context, field, coarser)]

    def _each(self, values: Sequence[Item], name: str) -> list[Item]:
        if len(values) not in (1, self._shapes):
            raise ParameterError(
                f"simulate.{name}",
                f"{len(values)} values do not fit {self._shapes} shapes; give one, or one for "
                "each. Several tracers have one shape each, and a calibration has one sample",
            )
        return list(values) * (self._shapes // len(values))

    @cached_property
    def _phantoms(self) -> list[Array | None]:
        """Each shape on the fine grid, or None for the box sample."""
        settings = self._settings
        names, glyphs = self._each(settings.phantom, "phantom"), self._each(settings.glyph, "glyph")
        return list(map(self._phantom, names, glyphs, self._places))

    def _phantom(self, name: str, glyph: str, place: Array) -> Array | None:
        if name == "point":
            if not self.box.image(place, self.grid).any():
                raise ParameterError(
                    "simulate.sample_center", "it is outside the field of view; see grid.fov"
                )
            return None
        if name in self._own_phantoms:
            return phantoms.stretched(self._own_phantoms[name], self.fine.size)
        phantom = phantoms.built_in(name, self.fine.size, glyph)
        if not phantom.any():
            raise ParameterError(
                "simulate.phantom", "it is empty on this grid; check glyph and grid.size"
            )
        return phantom

    @property
    def _places(self) -> list[Array]:
        return [np.array((*at, 0, 0)[:3]) for at in self._each(self._centres, "sample_centers")]

    def _moved(self, phantom: Array, shift: Array) -> Array:
        if not shift.any():
            return phantom
        return ndimage.shift(phantom, shift / self.fine.spacing, order=1)

    def spectra_at(self, shift: Array, calls: int) -> Array:
        """Compute the spectra with the phantoms moved by `shift` (3,) m, as one of `calls`."""
        shapes = zip(cycle(self._responses), self._phantoms, self._places, strict=False)
        return np.array(
            [
                response.of_points(place + shift + self._offsets, self._volumes, calls)
                if phantom is None
                else response.of_image(self._moved(phantom, shift), calls)
                for response, phantom, place in shapes
            ]
        )
