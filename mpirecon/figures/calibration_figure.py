"""The picture of a calibration."""

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.tracer_calibration import TracerCalibration
from mpirecon.figures.colours import CURVES
from mpirecon.figures.drawing import GREY, LARGE, Picture, below, beside, text
from mpirecon.figures.plots import Axis, Series, per_channel
from mpirecon.models.calibrated import stored_chain

ORANGE, BLUE = CURVES[:2]
MAX_DEVIATION = 0.3  # of the curve's logarithm; a part that is less certain is not drawn


def calibration_figure(calibration: TracerCalibration, spectra: Array, omega: Array) -> Picture:
    """Plot each channel's fitted receive chain beside the stated one, and one scan's fit.

    spectra: the data, their fit and their noise, (3, C, B), at `omega` (B,) rad/s. The phase omits
    the delay and the offset that all channels share.
    """
    assert calibration.stated is not None
    channels, everywhere = tuple(calibration.gains), calibration.stated.omega
    chain = stored_chain(calibration, channels)
    shown = (everywhere >= chain.curve.omega[0]) & (everywhere <= omega.max())
    at, stated = everywhere[shown], calibration.stated.values[list(channels)][:, shown]
    curve = chain.curve.logarithm_at(at)
    curve[chain.curve.deviation_at(at) > MAX_DEVIATION] = np.nan * 1j

    def column(x: Array, y: Axis, *series: Series) -> Picture:
        return per_channel(channels, x / (2e3 * np.pi), "frequency (kHz)", y, (400, 190), *series)

    def compared(label: str, is_log: bool, *pair: Array) -> Picture:
        given, fitted = np.where(stated != 0, pair, np.nan)
        name = "stated" if np.ptp(abs(stated)) else "none stated"
        y = Axis.around([given, fitted], label, is_log)
        return column(
            at, y, (name, "line", given, GREY, 2), ("fitted", "dots", fitted, ORANGE, 2.5)
        )

    gain = abs(stated.T * chain.gain).T * np.exp(curve.real)
    phase = np.degrees(np.unwrap(np.angle(stated)))
    data, fit, difference = abs(np.array([*spectra[:2], spectra[0] - spectra[1]])) / spectra[2].real
    columns = [
        compared("gain", True, abs(stated), gain),
        compared("phase without delay (°)", False, phase, phase + np.degrees(curve.imag)),
        column(
            omega,
            Axis(0.1, max(2 * data.max(), 1), "signal / noise", True),
            ("difference", "dots", difference, GREY, 2.5),
            ("measured", "dots", data, BLUE, 5),
            ("fitted", "dots", fit, ORANGE, 2.5),
        ),
    ]
    title = text(f"{calibration.name}: receive chain and fitted spectrum", LARGE, 1200)
    error = text(f"The calibration misses about {calibration.unexplained:.1%} of the signal.")
    return below([title, error, beside(columns)], centred=True, gap=6)
