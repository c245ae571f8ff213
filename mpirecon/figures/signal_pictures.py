"""Pictures of a signal: what each of the paper's stages makes of it, and how an image fits it.

Of several patches the strongest is shown, and of a series its reference.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from mpirecon.arrays import Array
from mpirecon.data.signal import CoreResponse, Signal
from mpirecon.figures.colours import Scale
from mpirecon.figures.drawing import GREY, INK, Picture, beside
from mpirecon.figures.image_pictures import sheet
from mpirecon.figures.panels import Panel
from mpirecon.figures.planes import View, centre_of_mass
from mpirecon.figures.plots import Axis, per_channel
from mpirecon.methods.three_stage.deconvolve import trace
from mpirecon.physics.sequence import AXIS_NAMES

SHOWN_CYCLES = 6
BLUE, RED = (0, 114, 178), (213, 94, 0)
SIZE = 450, 130  # pixels of a plot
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


def fit(check: SignalCheck) -> Picture:
    """Plot a stretch of each channel's measured and fitted signal, and every bin's residual."""
    signal, used = check.signal, check.used
    pair = np.array([signal.reference, check.fitted]) * used
    residuals = np.where(used, abs(pair[0] - pair[1]) / signal.noise, np.nan)
    right = _over_frequency(signal, residuals, used, "residual / noise", RESIDUAL_LINE)
    return beside([over_time(signal, pair, ("measured", "from the image")), right])


def signal_to_noise(signal: Signal, used: Array) -> Picture:
    return _over_frequency(signal, signal.snr, used, "signal / noise", 1)


def spectrum(signal: Signal, coil: Array) -> Picture:
    """Plot the spectrum `coil` (P, C, K) of the kept bins, and the SNR of all."""
    left = _over_frequency(signal, abs(coil), signal.kept, f"amplitude ({signal.unit})")
    return beside([left, signal_to_noise(signal, signal.kept)])


def over_time(signal: Signal, pair: Array, names: Sequence[str], width: int = SIZE[0]) -> Picture:
    """Plot two spectra (2, P, C, K) as signals, over a few cycles where the second is strongest."""
    sequence = signal.sequence
    signals = fft.irfft(pair[:, _strongest_patch(signal)], sequence.samples)
    signals /= max(abs(signals).max(), 1e-300)
    cycle = 1 / (sequence.drive_frequencies.max() * sequence.step)
    length = min(int(SHOWN_CYCLES * cycle), sequence.samples)
    middle = int(abs(signals[1]).sum(axis=0).argmax())
    shown = np.clip(middle - length // 2, 0, sequence.samples - length) + np.arange(length)
    return per_channel(
        signal.channels,
        shown * sequence.step * 1e6,
        "time (µs)",
        Axis(-1.05, 1.05, "signal / largest"),
        (width, SIZE[1]),
        (names[0], "line", signals[0][:, shown], GREY, 3),
        (names[1], "line", signals[1][:, shown], RED, 1),
    )


def _over_frequency(
    signal: Signal, values: Array, used: Array, label: str, line: float = np.nan
) -> Picture:
    """Plot `values` (P, C, K) on a logarithmic axis, which one outlier cannot flatten."""
    patch, kilohertz = _strongest_patch(signal), signal.sequence.omega / (2e3 * np.pi)
    values = np.where(np.isfinite(values[patch]) & (values[patch] > 0), values[patch], np.nan)
    high = 2 * np.nanmax(np.r_[values.ravel(), 5 * line, 1e-300])
    return per_channel(
        signal.channels,
        kilohertz,
        "frequency (kHz)",
        Axis(high / 1e5 if np.isnan(line) else line / 30, high, label, True),
        SIZE,
        ("used", "dots", np.where(used[patch], values, np.nan), BLUE, 2.5),
        ("left out", "dots", np.where(used[patch], np.nan, values), RED, 2.5),
        ("", "line", np.full(values.shape, line), INK, 1),
    )


def _strongest_patch(signal: Signal) -> int:
    return int(np.linalg.norm(signal.reference / signal.noise, axis=(1, 2)).argmax())


def core_response(core: CoreResponse) -> Picture:
    """Draw the entries and their trace. A volume is cut along z at the trace's centre of mass."""
    grid, signal = core.grid, core.signal
    entries = core.reference.reshape(*core.reference.shape[:2], *grid.size, 1)
    total, view = trace(core, entries), View.usual(grid)
    view = View(view.axes, centre_of_mass(total)[2]) if len(grid.axes) == 3 else view
    rows = [
        [
            Panel(entry, grid, view, f"A {AXIS_NAMES[channel]}{AXIS_NAMES[axis]}")
            for axis, entry in zip(signal.sequence.drive_axes, row, strict=True)
        ]
        for channel, row in zip(signal.channels, entries, strict=True)
    ]
    left = sheet(rows, [Scale.of(entries, is_signed=True)], 190, "entries of the core response")
    panel = Panel(total, grid, view, view.title(grid))
    return beside([left, sheet([[panel]], [Scale.of(total)], 414, "trace", "trace")])
