"""The fields and the trajectory of a field-free-point sequence."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpirecon.arrays import Array
from mpirecon.physics.selection_field import SelectionField

AXIS_NAMES = "xyz"
STILL = 1e-4  # movement below this share of the largest does not make an axis an image axis
TILT = 0.05  # nor does movement below this share, if only a tilted gradient causes it


@dataclass(frozen=True, eq=False)
class ScanSequence:
    """One period of V samples for each of P patches. The field at x is gradient @ x + field.

    gradient: (3, 3) T/m. field: drive plus offset, (P, V, 3) T. field_rate: (P, V, 3) T/s.
    step: seconds between samples. drive_frequencies: (T,) Hz.

    Two things can take the place of u = gradient @ x, and follow any change of `gradient`.
    distortion: a measured selection field, as a function of u. relative_gradients: (P, 3, 3), by
    which each patch's selection field is multiplied; `gradient` is then the steepest patch's.
    """

    gradient: Array
    field: Array
    field_rate: Array
    step: float
    drive_frequencies: Array
    relative_gradients: Array | None = None
    distortion: SelectionField | None = None

    def with_gradients(self, gradients: Array) -> "ScanSequence":
        """Return the sequence with a gradient of its own in each patch, (P, 3, 3) T/m."""
        if np.allclose(gradients, gradients[0]):
            return replace(self, gradient=gradients[0], relative_gradients=None)
        steepest = gradients[abs(np.linalg.det(gradients)).argmax()]
        relative = gradients @ np.linalg.inv(steepest)
        return replace(self, gradient=steepest, relative_gradients=relative)

    @property
    def is_uniform(self) -> bool:
        """Whether `gradient` alone describes the selection field, everywhere and in all patches."""
        return self.relative_gradients is None and self.distortion is None

    @property
    def uniform(self) -> "ScanSequence":
        """The sequence with the same drive and offsets, in the linear field of `gradient` alone."""
        return replace(self, relative_gradients=None, distortion=None)

    @property
    def patches(self) -> int:
        return self.field.shape[0]

    @property
    def samples(self) -> int:
        return self.field.shape[1]

    @cached_property
    def omega(self) -> Array:
        """Angular frequency of each bin, (K,) rad/s with K = V // 2 + 1."""
        return 2 * np.pi * np.fft.rfftfreq(self.samples, self.step)

    @property
    def drive_bins(self) -> Array:
        """The bin of each drive frequency, (T,)."""
        return np.round(self.drive_frequencies * self.step * self.samples).astype(int)

    @cached_property
    def positions(self) -> Array:
        """The field-free point's trajectory in the undistorted field, (P, V, 3) m."""
        relative = self.relative_gradients
        gradients = self.gradient if relative is None else relative @ self.gradient
        return -self.field @ np.linalg.inv(gradients).mT

    @cached_property
    def patch_boxes(self) -> Array:
        """Lower and upper corner of each patch's trajectory, (P, 2, 3) m."""
        return np.stack([self.positions.min(axis=1), self.positions.max(axis=1)], axis=1)

    @cached_property
    def sweep(self) -> Array:
        """Extent of one patch, (3,) m; exactly 0 along an axis that is not swept."""
        extent = np.ptp(self.patch_boxes, axis=1).max(axis=0)
        least = np.where(np.isin(range(3), self.drive_axes), STILL, TILT)
        return np.where(extent > least * extent.max(), extent, 0)

    @cached_property
    def plane_distance(self) -> Array:
        """Along axes that only the offsets move on, the least distance between planes: (3,) m."""
        distance, span = np.zeros(3), np.ptp(self.patch_boxes, axis=(0, 1)).max()
        slope = np.ptp(self.patch_boxes, axis=1).max(axis=0) / self.sweep.max()
        for axis in np.flatnonzero(self.sweep == 0):
            gaps = np.diff(np.sort(self.patch_boxes[:, 0, axis]))
            # Patches side by side in a tilted plane are not a stack of planes.
            gaps = gaps[gaps > 10 * STILL * self.sweep.max() + slope[axis] * span]
            distance[axis] = gaps.min() if gaps.size else 0
        return distance

    @cached_property
    def covered_boxes(self) -> Array:
        """`patch_boxes`, with stacked planes thickened until they touch."""
        return self.patch_boxes + np.outer([-0.5, 0.5], self.plane_distance)

    @cached_property
    def covered(self) -> Array:
        """The box around all patches, (2, 3) m."""
        return np.array([self.covered_boxes[:, 0].min(0), self.covered_boxes[:, 1].max(0)])

    @cached_property
    def axes(self) -> tuple[int, ...]:
        """The image's axes: those along which the field-free point moves."""
        return tuple(np.flatnonzero(self.sweep + self.plane_distance).tolist())

    @cached_property
    def drive_axes(self) -> tuple[int, ...]:
        """The field components that change within a period."""
        swing = np.ptp(self.field, axis=1).max(axis=0)
        return tuple(np.flatnonzero(swing > STILL * swing.max()).tolist())

    @property
    def amplitude(self) -> float:
        """The largest drive amplitude, T."""
        return float(np.ptp(self.field, axis=1).max() / 2)

    def kernel_width(self, saturation_field: float) -> Array:
        """The distance along each axis over which the field changes by H_sat, (3,) m."""
        return saturation_field / np.linalg.norm(self.gradient, axis=0)

    def gradient_of(self, patch: int) -> Array:
        relative = self.relative_gradients
        return self.gradient if relative is None else relative[patch] @ self.gradient

    def apparent_positions(self, points: Array) -> Array:
        """Map `points` (N, 3) m to where the linear field equals the measured one at them."""
        if self.distortion is None:
            return points
        return self.distortion.at(points @ self.gradient.T) @ np.linalg.inv(self.gradient).T

    def true_positions(self, apparent: Array) -> Array:
        """The inverse of `apparent_positions`."""
        if self.distortion is None:
            return apparent
        return (
            self.distortion.positions_of(apparent @ self.gradient.T)
            @ np.linalg.inv(self.gradient).T
        )

    def uniform_positions(self, points: Array, patch: int) -> Array:
        """Map `points` (N, 3) m to where `uniform` has the field that the patch has at them."""
        return self.selection_field(points, patch)[0][:, 0] @ np.linalg.inv(self.gradient).T

    def selection_field(self, points: Array, patch: int) -> tuple[Array, Array]:
        """Evaluate the selection field at `points` (N, 3) m in each of Y intervals of a period.

        Returns the field (N, Y, 3) T, and the interval of each sample (V,).
        """
        fields = self.apparent_positions(points) @ self.gradient_of(patch).T
        return fields[:, None], np.zeros(self.samples, int)

    def identity(self) -> tuple[object, ...]:
        """Return all that a system matrix takes from the sequence, for cache keys."""
        relative = () if self.relative_gradients is None else (self.relative_gradients,)
        measured = () if self.distortion is None else self.distortion.identity()
        return self.gradient, self.field, self.step, *relative, *measured
