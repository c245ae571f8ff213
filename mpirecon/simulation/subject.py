"""The changes of a scene over time: an orbit, a bolus, and a periodic motion."""

from functools import cached_property

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.simulation import Simulate
from mpirecon.data.signal import Timing
from mpirecon.errors import ParameterError
from mpirecon.simulation.random_process import RandomProcess
from mpirecon.simulation.scene import Scene

BOLUS_SHAPE = 3.0  # the gamma variate's exponent, usual for a first pass
RATE_MEMORY = 3.0  # cycles over which the rate of the motion stays about the same
PATH_NODES = 12  # Chebyshev nodes along the motion's path, between which its signal is interpolated
PHASES_PER_STATE = 6  # that are averaged for the truth


def gamma_variate(times: Array, arrival: float, peak: float) -> Array:
    """The course of a bolus: 0 up to `arrival`, and 1 at `peak`."""
    rise = np.maximum((times - arrival) / (peak - arrival), 0)
    return np.asarray((rise * np.exp(1 - rise)) ** BOLUS_SHAPE)


def excursion(phase: Array) -> Array:
    """Return the displacement at `phase` (cycles): 0 at rest, and briefly 1 at whole cycles."""
    return np.asarray(np.cos(np.pi * phase) ** 4)


class Subject:
    """Animates a scene.

    Time counts from the first foreground frame, and advances patch by patch.
    """

    def __init__(self, scene: Scene, settings: Simulate, frame_duration: float) -> None:
        _check(settings, scene)
        self._scene, self._settings, self._duration = scene, settings, frame_duration
        self._path = np.array((*settings.motion_shift, 0, 0)[:3])
        rng = np.random.default_rng(np.random.SeedSequence(settings.seed, spawn_key=[2]))
        self._rate_noise = RandomProcess(1, RATE_MEMORY / (settings.motion_rate or 1), rng)

    def spectra(self, frame: int) -> Array:
        """Compute a frame's spectra (T, P, C, K), in the units of `Scene.spectra_at`."""
        patches = self._scene.sequence.patches
        times = (frame + (np.arange(patches) + 0.5) / patches) * self._duration
        if self._settings.motion_rate:
            lead = self._settings.motion_wander * self._rate_noise.integral(times)[:, 0]
            along = 2 * excursion(self._settings.motion_rate * (times + lead)) - 1
            weights = np.polynomial.chebyshev.chebvander(along, PATH_NODES - 1)
            spectra = np.einsum("pn,ntpck->tpck", weights, self._coefficients)
        else:
            spectra = self.steady_spectra(frame)
        return spectra * self._amount(times)[:, None, None]

    def steady_spectra(self, frame: int) -> Array:
        """Compute them without the bolus and the periodic motion."""
        if not self._settings.orbit:
            return self._at_rest
        return self._scene.spectra_at(self._on_orbit(frame), self._settings.frames)

    def timing(self, first_frame: int) -> Timing:
        """Return the truth's timing: an image for each motion state, for each frame, or for all."""
        settings, duration = self._settings, self._duration
        if settings.motion_rate:
            states = settings.motion_states
            interval = 1 / (settings.motion_rate * states)
            return Timing(np.arange(states) * interval, interval, max(settings.frames // states, 1))
        images = settings.frames if settings.orbit or settings.bolus else 1
        frames = settings.frames // images
        return Timing((first_frame + np.arange(images)) * duration, duration * frames, frames)

    def truth(self, image: int) -> Array:
        """Return the concentrations (nx, ny, nz, T) in one image of the truth."""
        settings, scene = self._settings, self._scene
        if not settings.motion_rate:
            return scene.truth_at(self._on_orbit(image)) * self._amount(
                np.array([image + 0.5]) * self._duration
            )
        within = (np.arange(PHASES_PER_STATE) + 0.5) / PHASES_PER_STATE
        shares = excursion((image + within) / settings.motion_states)
        amount = self._amount((np.arange(settings.frames) + 0.5) * self._duration).mean()
        return amount * np.mean([scene.truth_at(share * self._path) for share in shares], axis=0)

    def _amount(self, times: Array) -> Array:
        bolus = self._settings.bolus
        return gamma_variate(times, *bolus) if bolus else np.ones(len(times))

    def _on_orbit(self, frame: int) -> Array:
        """Return the phantoms' displacement in a frame, (3,) m."""
        angle, grid = 2 * np.pi * frame / self._settings.frames, self._scene.fine
        direction = np.array([np.cos(angle), np.sin(angle), 0])
        return self._settings.orbit * direction * (grid.fov - grid.spacing)

    @cached_property
    def _at_rest(self) -> Array:
        return self._scene.spectra_at(np.zeros(3), 1)

    @cached_property
    def _coefficients(self) -> Array:
        """The spectra's Chebyshev coefficients along the path, (PATH_NODES, T, P, C, K)."""
        nodes = np.polynomial.chebyshev.chebpts1(PATH_NODES)
        spectra = [
            self._scene.spectra_at((node + 1) / 2 * self._path, PATH_NODES) for node in nodes
        ]
        inverse = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, PATH_NODES - 1))
        return np.tensordot(inverse, np.array(spectra), 1)


def _check(settings: Simulate, scene: Scene) -> None:
    if settings.bolus and settings.bolus[0] >= settings.bolus[1]:
        raise ParameterError("simulate.bolus", "the peak must come after the arrival; swap them")
    if settings.is_calibration and (settings.bolus or settings.motion_rate):
        problem = "its sample neither moves nor fades; leave out the bolus and the motion"
        raise ParameterError("simulate.calibration", problem)
    if not settings.motion_rate:
        return
    if settings.orbit:
        raise ParameterError(
            "simulate.orbit", "simulate.motion_rate moves the phantom too; give only one"
        )
    if np.delete((*settings.motion_shift, 0, 0)[:3], scene.grid.axes).any():
        raise ParameterError("simulate.motion_shift", "it leaves the imaged axes; set those to 0")
