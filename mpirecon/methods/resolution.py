"""Two-point resolution of a fit, at a scan's signal and noise."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from mpirecon.arrays import Array
from mpirecon.numerics.data_steps import DataSolver, SignalSolver
from mpirecon.physics.grid import Grid
from mpirecon.physics.sequence import ScanSequence

DIP = 0.7  # dots are apart if the image falls to this share of the lower peak between them
SEARCHED = (0.3, 2.0)  # distances, in widths of Tikhonov's point spread function
HALVINGS = 4  # of that range, which leaves 6 % to either side
# Where trying dots would take too long: the distance that a linear fit needs, in its own widths,
# and the share of that which a prior needs.
LINEAR_DISTANCE, SHARPENING = 1.35, 0.75


class TwoDots:
    """Pairs of dots around `voxel`, each half as wide as they are apart, as in a Derenzo phantom.

    strength: the norm of a pair's rows.
    """

    def __init__(
        self, solver: SignalSolver, grid: Grid, voxel: tuple[int, ...], strength: float
    ) -> None:
        self._solver, self._grid, self._voxel, self._strength = solver, grid, voxel, strength
        self._spacing = grid.spacing[list(grid.axes)]

    def least_distances(self, fit: Callable[[Array], Array], widths: Array) -> Array:
        """By image axis in m, for a `fit` from rows to images. Of several tracers, the worst."""
        tracers = int(np.prod(self._solver.shape)) // self._grid.voxels
        cases = list(np.ndindex(tracers, len(widths)))
        low, high = (
            np.tile(np.maximum(end * widths, 2 * self._spacing), tracers) for end in SEARCHED
        )
        for _ in range(HALVINGS):
            distances = np.sqrt(low * high)
            pairs = np.zeros((len(cases), tracers, *self._grid.shape), np.float32)
            for pair, (tracer, axis), distance in zip(pairs, cases, distances, strict=True):
                pair[tracer] = self._pair(axis, distance)
            rows = self._solver.forward(pairs.reshape(-1, *self._solver.shape))
            rows *= self._strength / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-30)
            images = zip(fit(rows).reshape(pairs.shape), cases, strict=True)
            apart = [self._has_dip(image[tracer], axis) for image, (tracer, axis) in images]
            low, high = np.where(apart, low, distances), np.where(apart, distances, high)
        return np.sqrt(low * high).reshape(tracers, -1).max(axis=0)

    def _pair(self, axis: int, distance: float) -> Array:
        profiles = []
        for own, (size, centre) in enumerate(zip(self._grid.shape, self._voxel, strict=True)):
            places, apart = np.arange(size) - centre, distance / self._spacing[own]
            places = abs(abs(places) - apart / 2) if own == axis else abs(places)
            profiles.append((max(apart / 4, 0.5) + 0.5 - places).clip(0, 1))
        return np.asarray(reduce(np.multiply.outer, profiles))

    def _has_dip(self, image: Array, axis: int) -> bool:
        profile, centre = _line(image, self._voxel, axis), self._voxel[axis]
        peak = min(profile[: centre + 1].max(), profile[centre:].max())
        return bool(profile[centre] < DIP * peak and peak > 0.5 * profile.max())


def central_voxel(grid: Grid, sequence: ScanSequence) -> tuple[int, ...]:
    """The index of the voxel in the middle of the most central patch."""
    centres = sequence.patch_boxes.mean(axis=1)
    place = centres[np.linalg.norm(centres - grid.centre, axis=1).argmin()]
    return tuple(int(abs(grid.coordinates(axis) - place[axis]).argmin()) for axis in grid.axes)


def linear_widths(solver: DataSolver, rows: int, nu: float, voxel: tuple[int, ...]) -> Array:
    """The full width at half maximum of Tikhonov's image of `voxel`, in voxels by image axis.

    Of several tracers the worst counts.
    """
    shape = solver.shape[-len(voxel) :]
    tracers = int(np.prod(solver.shape[: -len(voxel)]))
    points = np.zeros((tracers, tracers, *shape), np.float32)
    for tracer in range(tracers):
        points[tracer, tracer][voxel] = 1
    # Without data, a step gives (1 − resolution matrix) · prior.
    step, priors = solver.bind(np.zeros((tracers, rows))), points.reshape(-1, *solver.shape)
    responses = points - step(priors, np.full(tracers, nu)).reshape(points.shape)
    widths = [
        [_width(_line(responses[n, n], voxel, axis), centre) for axis, centre in enumerate(voxel)]
        for n in range(tracers)
    ]
    return np.asarray(np.max(widths, axis=0))


def _line(image: Array, voxel: tuple[int, ...], axis: int) -> Array:
    return np.moveaxis(image, axis, -1)[voxel[:axis] + voxel[axis + 1 :]]


def _width(profile: Array, centre: int) -> float:
    """In voxels, at half the value at `centre`. The profile's ends limit it."""
    half, width = profile[centre] / 2, 0.0
    if half <= 0:
        return len(profile)
    for side in (profile[centre:], profile[centre::-1]):
        if (side < half).any():
            end = int((side < half).argmax())
            width += end - (half - side[end]) / (side[end - 1] - side[end])
        else:
            width += len(side) - 0.5
    return float(width)
