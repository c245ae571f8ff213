"""Maps of a bolus's passage through each voxel of a series."""

from dataclasses import replace

import numpy as np
from scipy import special

from mpirecon.arrays import Array
from mpirecon.data.findings import Findings
from mpirecon.data.frames import Frames
from mpirecon.data.image import Image
from mpirecon.measuring.counting import LITRES
from mpirecon.measuring.estimator import Estimator
from mpirecon.measuring.from_data import detection_limits

MAPS = {
    "time-to-peak": "time to peak",
    "area": "area under the curve",
    "peak": "peak",
    "transit-time": "mean transit time",
}
FALSE_ALARM = 0.01  # the chance that noise alone is detected in any voxel of a map
FAINTEST = 1e-3  # of the highest peak; no reconstruction resolves less


def perfusion_map(
    series: Image, kind: str, injection: float = 0, baseline: tuple[float, float] | None = None
) -> Image:
    """Compute one of `MAPS`, with NaN where the peak does not stand out of the noise.

    Times count from `injection`, in s on the series' clock. The mean of the frames within
    `baseline`, by default those before the injection, is subtracted. The mean transit time is
    the curve's first moment, ∫ t c dt / ∫ c dt. Raises ValueError if the times do not suit.
    """
    if not series.timing.interval:
        raise ValueError("a map needs the times of the frames, and the file states none")
    times = series.timing.times - injection
    start, end = np.subtract(baseline, injection) if baseline else (-np.inf, -1e-9)
    is_before, is_after = (start - 1e-9 <= times) & (times <= end + 1e-12), times > -1e-9
    if is_after.sum() < 3 or (baseline and not is_before.any()):
        raise ValueError(
            "a map needs three frames after the injection and one within a given baseline, but the "
            f"series runs from {times[0] + injection:.4g} to "
            f"{times[-1] + injection:.4g} s"
        )
    steps = np.zeros(len(times))  # the trapezoidal rule's weights
    steps[is_after] = np.convolve(np.diff(times[is_after]), [0.5, 0.5])
    weights = np.array([is_before / max(is_before.sum(), 1), steps, steps * times])
    sums, jitter = np.zeros((3, *series.frames.shape)), []
    peak, when = np.full((2, *series.frames.shape), -np.inf)
    for first, chunk in zip(series.frames.starts, series.frames.chunks(), strict=True):
        own = slice(first, first + len(chunk))
        sums += np.tensordot(weights[:, own], chunk, 1)
        jitter += (
            [np.median(np.mean(np.diff(chunk, axis=0) ** 2, axis=0))] if len(chunk) > 1 else []
        )
        for time, frame in zip(times[own][is_after[own]], chunk[is_after[own]], strict=True):
            when, peak = np.where(frame > peak, time, when), np.maximum(frame, peak)
    level = sums[0]
    peak, area, moment = peak - level, *(sums[n] - level * weights[n].sum() for n in (1, 2))
    is_detected = (peak > _threshold(series, np.mean(jitter) / 2, is_before.sum(), peak)) & (
        area > 0
    )
    values, unit = {
        "time-to-peak": (when, "s"),
        "area": (area, f"{series.unit} * s"),
        "peak": (peak, series.unit),
        "transit-time": (moment / np.where(is_detected, area, 1), "s"),
    }[kind]
    frames = Frames.of(np.where(is_detected, values, np.nan)[None].astype(np.float32))
    timing = replace(series.timing, times=series.timing.times[:1])
    return Image(frames, series.grid, timing, unit, Findings(), series.names)


def _threshold(series: Image, variance: float, baseline_frames: int, peak: Array) -> Array:
    """The peak that noise of a typical voxel's `variance` does not reach in all of the series.

    A reconstruction hides its noise, so its least detectable amount is spread over its resolution.
    """
    variance = variance * (1 + 1 / baseline_frames if baseline_frames else 1)
    least = -special.ndtri(FALSE_ALARM / (peak.size * series.frames.count)) * np.sqrt(variance)
    if series.condensed:
        sides, axes = series.grid.spacing.copy(), list(series.grid.axes)
        sides[axes] = np.fmax(sides[axes], series.findings.diagnostics.get("resolution", 0))
        amount = detection_limits(series, Estimator.of(series.condensed)).min()
        least = max(least, amount / (LITRES * sides.prod()))
    return np.maximum(least, FAINTEST * peak.max(axis=(0, 1, 2)))
