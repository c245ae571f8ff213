"""Sorting a scan's periods by the phase of a periodic motion, such as a heartbeat."""

from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.preprocess import Preprocess
from mpirecon.context import Context
from mpirecon.data.findings import Findings
from mpirecon.data.signal import Timing
from mpirecon.errors import ParameterError
from mpirecon.preprocess import components, noise
from mpirecon.preprocess.averaging import mean_spectrum
from mpirecon.preprocess.background.estimate import Background
from mpirecon.preprocess.background.feed_through import ASSUMED_DRIFT
from mpirecon.preprocess.motion.rhythm import HIGHEST_RATE, MIN_CYCLES, Rhythm, find_rhythm
from mpirecon.preprocess.screening.frames import Screened
from mpirecon.preprocess.screening.statistics import spread_over

KEY = "preprocess.motion_states"
# Principal components of each patch: enough for a motion's first harmonics and a drift.
COMPONENTS = 6
MAX_PATCHES = 4  # searched for the rhythm: those that vary most, to bound the time
CURVE_POINTS = 100  # of the rate over time that are stored, which is enough for its plot


@dataclass(frozen=True, eq=False)
class Motion:
    """A rhythm over samples of `periods` successive periods each, `step` s apart.

    The first sample is number `first` of the recording.
    """

    rhythm: Rhythm
    first: int
    periods: int
    step: float

    @property
    def rate(self) -> float:
        """The mean rate of the motion, in Hz."""
        return self.rhythm.mean_rate / self.step

    def phase_of(self, numbers: Array) -> Array:
        """Return the motion's phase in cycles at the middle of each of the periods `numbers`."""
        samples, within = np.divmod(numbers, self.periods)
        late = (within + 0.5) / self.periods - 0.5
        return self.rhythm.phase[samples - self.first] + late * self.rhythm.mean_rate

    @property
    def findings(self) -> Findings:
        clear = np.flatnonzero(self.rhythm.is_clear)
        shown, rates = spread_over(clear, CURVE_POINTS), self.rhythm.rate / self.step
        return Findings(
            diagnostics={
                "motion_rate_hz": self.rate,
                "motion_curve_s": ((self.first + shown) * self.step).tolist(),
                "motion_curve_hz": rates[shown].tolist(),
            }
        )


@dataclass(frozen=True, eq=False)
class MotionStates:
    """A scan averaged into S states of a periodic motion.

    spectra: (S, P, C, K) as stored, the mean of each state. periods: (P,) in a typical one.
    """

    spectra: Array
    periods: Array
    timing: Timing
    motion: Motion


def find_motion(
    scan: Screened,
    background: Background,
    usable: Array,
    rates: tuple[float, ...],
    context: Context,
) -> Motion | None:
    """Detect a periodic motion in the `usable` bins (C, K), between the two `rates` in Hz.

    The signal is sampled once in a frame, or in each period if all are of one patch.
    """
    source, (periods, step) = scan.source, _sampling(scan)
    samples = scan.numbers // periods
    first, count = int(samples.min()), int(np.ptp(samples)) + 1
    if count * HIGHEST_RATE < MIN_CYCLES or not scan.varies:
        return None
    tracer = abs(mean_spectrum(scan.repeats) - background.mean_at(scan.frames_used)) * usable
    variance = noise.floor_of_repeats(scan.repeats, usable) + ASSUMED_DRIFT**2 * background.power
    variance = np.where(usable, variance + (1e-6 * tracer.max()) ** 2 + 1e-200, np.inf)
    scatter = np.array([patch.scatter / patch.count for patch in scan.repeats]) / variance
    views: dict[int, tuple[int, Array, Array]] = {}
    for patch in np.argsort(-scatter.sum(axis=(1, 2)))[:MAX_PATCHES].tolist():
        # A faint motion does not show in the scatter, but it is where the tracer's signal is.
        merits = np.reshape([scatter[patch], tracer[patch] ** 2 / variance], (2, -1))
        bins = np.unique(np.argsort(-merits)[:, : components.MAX_BINS // 2])
        numbers = components.sample_of(scan.statistics[patch].numbers)
        patterns = components.principal_components(source, numbers, bins, variance)[2]
        views[patch] = len(views), bins, patterns[:COMPONENTS]
    courses = np.zeros((count, len(views), COMPONENTS))
    for patch, numbers, spectra in source.runs(scan.frames_used, context, "Looking for a rhythm"):
        if patch in views:
            index, bins, patterns = views[patch]
            rows = components.whitened(spectra - scan.repeats[patch].mean, bins, variance)
            own = courses[:, index, : len(patterns)]
            np.add.at(own, numbers // periods - first, rows @ patterns.T)
    # A gap is bridged, since its edges would otherwise be steps in a bolus's course.
    present = np.unique(samples) - first
    bridged = [
        np.interp(np.arange(count), present, c[present]) for c in courses.reshape(count, -1).T
    ]
    rhythm = find_rhythm(np.transpose(bridged), min(rates) * step, max(rates) * step)
    return None if rhythm is None else Motion(rhythm, first, periods, step)


def sort_by_phase(
    scan: Screened, background: Background, usable: Array, settings: Preprocess, context: Context
) -> MotionStates:
    """Average the periods into S states by the phase of the motion.

    State s holds the periods whose phase is from s / S to (s + 1) / S after `motion_phase`.
    """
    states, source = settings.motion_states or 1, scan.source
    rates = (0.0, np.inf) if settings.motion_rate == "auto" else settings.motion_rate
    if (motion := find_motion(scan, background, usable, rates, context)) is None:
        raise ParameterError(KEY, _no_rhythm(scan, rates))

    def state_of(numbers: Array) -> Array:
        phase = motion.phase_of(numbers) - settings.motion_phase / (2 * np.pi)
        return np.floor(phase * states).astype(int) % states

    counts = np.array(
        [np.bincount(state_of(p.numbers), minlength=states) for p in scan.statistics]
    ).T
    if not counts.all():
        raise ParameterError(
            KEY,
            f"no frame falls into state {counts.min(axis=1).argmin() + 1} of the rhythm at "
            f"{motion.rate:.3g} Hz; ask for fewer states, or scan for longer",
        )
    sums = np.zeros((states, *mean_spectrum(scan.repeats).shape), complex)
    for patch, numbers, spectra in source.runs(scan.frames_used, context, "Sorting by phase"):
        members = state_of(numbers) == np.arange(states)[:, None]
        sums[:, patch] += np.tensordot(members, spectra, 1)
    interval = 1 / (motion.rate * states)
    return MotionStates(
        sums / counts[:, :, None, None] - background.mean_at(scan.frames_used),
        1 / (1 / counts).mean(axis=0),
        Timing(np.arange(states) * interval, interval, max(len(scan.frames_used) // states, 1)),
        motion,
    )


def _sampling(scan: Screened) -> tuple[int, float]:
    """Return the periods in one sample of the motion, and the seconds between samples."""
    source = scan.source
    periods = 1 if source.repeats[0] == source.periods else source.periods
    return periods, source.recording.acquisition.frame_duration * periods / source.periods


def _no_rhythm(scan: Screened, rates: tuple[float, ...]) -> str:
    duration = (np.ptp(scan.frames_used) + 1) * scan.source.recording.acquisition.frame_duration
    slowest, fastest = MIN_CYCLES / duration, HIGHEST_RATE / _sampling(scan)[1]
    if slowest > fastest:
        return "the scan has no rhythm, as it has too few frames to show one; scan for longer"
    shown = f"from {slowest:.3g} to {fastest:.3g} Hz, which is all that its frames can show"
    if np.isinf(max(rates)):
        return (
            f"the scan has no rhythm {shown}, or too irregular a one; leave this out, scan for "
            "longer, or choose a regular stretch with preprocess.frames"
        )
    return (
        f"the scan has no rhythm from {min(rates):.3g} to {max(rates):.3g} Hz, or too irregular "
        "a one; widen "
        f"preprocess.motion_rate, at most {shown}"
    )
