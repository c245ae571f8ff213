"""The picture of a calibration."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mpirecon.arrays import Array
from mpirecon.data.tracer_calibration import TracerCalibration
from mpirecon.figures.render import literal, new_figure
from mpirecon.models.calibrated import stored_chain
from mpirecon.physics.sequence import AXIS_NAMES

BLUE, ORANGE = "#0072B2", "#E69F00"
MAX_DEVIATION = 0.3  # of the curve's logarithm; a part that is less certain is not drawn


def calibration_figure(calibration: TracerCalibration, spectra: Array, omega: Array) -> Figure:
    """Plot each channel's fitted receive chain beside the stated one, and one scan's fit.

    spectra: the data, their fit and their noise, (3, C, B), at `omega` (B,) rad/s.
    """
    channels = tuple(calibration.gains)
    figure = new_figure(14, 1 + 2.6 * len(channels))
    panels = figure.subplots(len(channels), 3, sharex=True, squeeze=False)
    for index, (axis, row) in enumerate(zip(channels, panels, strict=True)):
        _draw_chain(row[0], row[1], calibration, axis, omega.max())
        data, fitted, noise = spectra[:, index]
        at, noise = omega / (2e3 * np.pi), noise.real
        row[2].plot(
            at, abs(data) / noise, "o", color=BLUE, fillstyle="none", ms=4, label="measured"
        )
        row[2].plot(at, abs(fitted) / noise, ".", color=ORANGE, ms=3, label="fitted")
        row[2].plot(at, abs(data - fitted) / noise, ".", color="0.45", ms=2, label="difference")
        row[2].set(yscale="log", ylabel=f"{AXIS_NAMES[axis]}: signal / noise")
        row[2].set_ylim(bottom=0.1)
    for first, last in zip(panels[0], panels[-1], strict=True):
        first.legend(loc="best")
        last.set_xlabel("frequency (kHz)")
    figure.suptitle(
        f"{literal(calibration.name, 30)}: {calibration.tracer}\n"
        f"The calibration misses about {calibration.unexplained:.1%} of the signal."
    )
    return figure


def _draw_chain(
    gain: Axes, phase: Axes, calibration: TracerCalibration, axis: int, end: float
) -> None:
    """Plot gain and phase. The phase omits the delay and offset that all channels share."""
    assert calibration.stated is not None
    chain, omega = stored_chain(calibration, (axis,)), calibration.stated.omega
    shown = (
        (omega >= chain.curve.omega[0]) & (omega <= end) & (calibration.stated.values[axis] != 0)
    )
    omega, stated = omega[shown], calibration.stated.values[axis, shown]
    curve, at = chain.curve.logarithm_at(omega)[0], omega / (2e3 * np.pi)
    curve[chain.curve.deviation_at(omega)[0] > MAX_DEVIATION] = np.nan * 1j
    label, turn = "stated" if np.ptp(abs(stated)) else "none stated", np.unwrap(np.angle(stated))
    gain.plot(at, abs(stated), color="0.45", label=label)
    gain.plot(at, abs(stated * chain.gain) * np.exp(curve.real), color=ORANGE, label="fitted")
    gain.set(yscale="log", ylabel=f"{AXIS_NAMES[axis]}: gain of the chain")
    phase.plot(at, np.degrees(turn), color="0.45", label=label)
    phase.plot(at, np.degrees(turn + curve.imag), color=ORANGE, label="fitted, less its delay")
    phase.set(ylabel=f"{AXIS_NAMES[axis]}: phase (°)")
