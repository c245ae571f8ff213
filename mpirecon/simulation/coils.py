"""The true fields of a scanner with faults, and the sensitivities of its receive coils."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from mpirecon.arrays import Array
from mpirecon.data.recording import Acquisition
from mpirecon.physics.selection_field import SelectionField
from mpirecon.simulation.faults import Faults

DEGREES = np.repeat([1, 2, 3], 4)  # of a distortion's terms; several each, to leave no symmetry


class Distortion:
    """A random field without sources or curl, which is zero at the origin: Re Σ c·w·(w·x)^degree.

    It is the gradient of a solid harmonic, since each complex vector w has w·w = 0. Its RMS is
    `size` on a sphere of `radius` m.
    """

    def __init__(self, rng: np.random.Generator, size: float, radius: float) -> None:
        frames = np.linalg.qr(rng.normal(size=(len(DEGREES), 3, 3)))[0]
        self._vectors = (frames[..., 0] + 1j * frames[..., 1]) / radius
        self._coefficients = rng.normal(size=(len(DEGREES), 2)) @ [1, 1j]
        self._coefficients[DEGREES != 2] /= 2  # a symmetric coil's first error is quadratic
        sphere = rng.normal(size=(1000, 3))
        sphere *= radius / np.linalg.norm(sphere, axis=1, keepdims=True)
        self._coefficients = self._coefficients * size / np.sqrt(np.mean(self.at(sphere) ** 2) * 3)

    def at(self, points: Array) -> Array:
        """Evaluate the field (N, 3) at `points` (N, 3) m."""
        return ((self._coefficients * (points @ self._vectors.T) ** DEGREES) @ self._vectors).real


class CoilSet:
    """Three coils that should each give a uniform unit field along x, y and z."""

    def __init__(self, faults: Faults, name: str, radius: float) -> None:
        rng = faults.generator(name)
        towards = rng.normal(size=(3, 3)) * (1 - np.eye(3))
        towards /= np.linalg.norm(towards, axis=1, keepdims=True)
        self.directions = np.cos(faults.coil_tilt) * np.eye(3) + np.sin(faults.coil_tilt) * towards
        self._distortions = [Distortion(rng, faults.coil_nonuniformity, radius) for _ in range(3)]

    def deviations(self, points: Array) -> Array:
        """Return each coil's departure from uniform at `points` (N, 3) m: (N, coil, component)."""
        return np.stack([distortion.at(points) for distortion in self._distortions], axis=1)


class TrueFields:
    """The field at x is selection(x) + `sequence.field` + `ripple`(x). Offset fields are exact.

    Distortions are sized at the radius that the drive sweeps.
    """

    def __init__(
        self, acquisition: Acquisition, faults: Faults, measured: SelectionField | None = None
    ) -> None:
        def along_axes(name: str) -> Array:
            return np.array((*getattr(faults, name), 0, 0)[:3])

        self.faults, patches = faults, np.arange(len(acquisition.offset))
        stated, drive = acquisition.sequence(patches), acquisition.drive
        radius = stated.sweep.max() / 2
        drive = replace(
            drive,
            strength=drive.strength * (1 + along_axes("drive_error"))[:, None],
            phase=drive.phase + along_axes("drive_phase_error")[:, None],
        )
        self._currents, rates = drive.sample(np.arange(stated.samples) * stated.step)
        self._drive_coils = CoilSet(faults, "drive coils", radius)
        self._receive_coils = CoilSet(faults, "receive coils", radius)
        self.sequence = replace(
            stated,
            field=self._currents @ self._drive_coils.directions + acquisition.offset[:, None],
            field_rate=rates @ self._drive_coils.directions,
            distortion=measured,
        )
        rng = faults.generator("selection field")
        axis = rng.normal(size=3)
        self._turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * faults.coil_tilt)
        self._origin, self._steepness = along_axes("origin"), 1 + along_axes("gradient_error")
        self._curvature = Distortion(rng, faults.field_curvature * stated.amplitude, radius)

    def selection(self, points: Array, patch: int) -> tuple[Array, Array]:
        """Evaluate the true selection field, in the form of `ScanSequence.selection_field`."""
        turn, points = self._turn.as_matrix(), points - self._origin
        linear, interval = self.sequence.selection_field(points @ turn * self._steepness, patch)
        return linear @ turn.T + self._curvature.at(points)[:, None], interval

    def ripple(self, points: Array, patch: int) -> Array | None:
        """The drive's difference from that at the origin, (N, V, 3) T; None if it is uniform."""
        if not self.faults.coil_nonuniformity:
            return None
        return self._currents[patch].astype("f4") @ self._drive_coils.deviations(points).astype(
            "f4"
        )

    def sensitivities(self, points: Array) -> Array:
        """Evaluate the receive coils' sensitivities at `points` (N, 3) m: (N, coil, component)."""
        return self._receive_coils.directions + self._receive_coils.deviations(points)
