"""The report's pictures of the signal, by which a doubtful image can be understood."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from mpirecon.arrays import Array
from mpirecon.data.signal import Signal
from mpirecon.figures import drawing
from mpirecon.figures.drawing import GREY, INK, Picture, Plot, below, beside
from mpirecon.physics.sequence import AXIS_NAMES

SHOWN_CYCLES = 6
BLUE, RED = (0, 114, 178), (213, 94, 0)
WIDE, NARROW, HEIGHT = 560, 340, 130  # pixels
RESIDUAL_LINE = 3  # times the noise, which noise alone exceeds in one bin of 8,000


@dataclass(frozen=True, eq=False)
class SignalCheck:
    """The measured signal beside the one that the image predicts.

    fitted: (P, C, K), what the image would give for the signal's reference.
    used: bool (P, C, K), the bins that were kept and that the model predicts.
    """

    signal: Signal
    fitted: Array
    used: Array

    @property
    def patch(self) -> int:
        """The index of the strongest patch."""
        return int(np.linalg.norm(self.signal.reference / self.signal.noise, axis=(1, 2)).argmax())

    @property
    def kilohertz(self) -> Array:
        return self.signal.sequence.omega / (2e3 * np.pi)

    def title(self, index: int) -> str:
        return f"channel {AXIS_NAMES[self.signal.channels[index]]}"


def fit(check: SignalCheck) -> Picture:
    """Plot a stretch of each channel's measured and fitted signal, and every bin's residual."""
    signal, sequence, used = check.signal, check.signal.sequence, check.used[check.patch]
    spectra = np.array([signal.reference[check.patch], check.fitted[check.patch]]) * used
    residuals = abs(spectra[0] - spectra[1]) / signal.noise[check.patch]
    in_time = fft.irfft(spectra, sequence.samples)
    in_time /= max(abs(in_time).max(), 1e-300)
    cycle = 1 / (sequence.drive_frequencies.max() * sequence.step)
    length = min(int(SHOWN_CYCLES * cycle), sequence.samples)
    middle = int(abs(in_time[1]).sum(axis=0).argmax())
    shown = np.clip(middle - length // 2, 0, sequence.samples - length) + np.arange(length)
    times, rows = shown * sequence.step * 1e6, []
    for index, bins in enumerate(used):
        left = Plot((WIDE, HEIGHT), (times[0], times[-1]), (-1.05, 1.05))
        left.line(times, in_time[0, index, shown], GREY, 3)
        left.line(times, in_time[1, index, shown], RED, 1)
        band = 0, check.kilohertz[-1]
        right = Plot((NARROW, HEIGHT), band, (0, 1.05 * max(residuals.max(), RESIDUAL_LINE + 1)))
        right.dots(check.kilohertz[bins], residuals[index, bins], BLUE)
        right.line(band, (RESIDUAL_LINE, RESIDUAL_LINE), INK, 1)
        panels = [
            left.framed("time (µs)", "signal / largest", check.title(index)),
            right.framed("frequency (kHz)", "residual / noise"),
        ]
        rows.append(beside(panels))
    key = drawing.legend([("measured", GREY), ("from the image", RED)])
    return below([key, *rows], centred=True)


def signal_to_noise(check: SignalCheck) -> Picture:
    snr, band = check.signal.snr[check.patch], (0, check.kilohertz[-1])
    finite = np.isfinite(snr) & (snr > 0)
    limits, rows = (0.1, 2 * snr[finite].max(initial=10)), []
    for index, used in enumerate(check.used[check.patch]):
        plot = Plot((WIDE + NARROW + 80, HEIGHT), band, limits, log_y=True)
        for chosen, colour in ((used & finite[index], BLUE), (~used & finite[index], RED)):
            plot.dots(check.kilohertz[chosen], snr[index, chosen], colour)
        plot.line(band, (1, 1), INK, 1)
        rows.append(plot.framed("frequency (kHz)", "signal / noise", check.title(index)))
    return below([drawing.legend([("used", BLUE), ("left out", RED)]), *rows], centred=True)
