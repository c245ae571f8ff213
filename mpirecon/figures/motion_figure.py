"""The rate of a periodic motion over the scan."""

import numpy as np

from mpirecon.data.findings import Findings, motion_curve
from mpirecon.figures import colours
from mpirecon.figures.curves import time_unit
from mpirecon.figures.drawing import Picture, Plot

HEIGHT = 120  # pixels
LEAST_RANGE = 0.05  # of the rate, on each side, so that a steady rhythm looks steady


def rate_plots(findings: Findings, width: int) -> list[Picture]:
    """Plot the motion's rate over time. The list is empty if the image has no motion states."""
    times, rates = motion_curve(findings)
    if not len(times):
        return []
    factor, unit = time_unit(times)
    middle = (rates.min() + rates.max()) / 2
    reach = max(0.6 * float(np.ptp(rates)), LEAST_RANGE * middle)
    span = times.min() * factor, times.max() * factor
    plot = Plot((width, HEIGHT), span, (middle - reach, middle + reach))
    plot.line(times * factor, rates, colours.CURVES[1], 2)
    return [plot.framed(f"time in the scan ({unit})", "rate (Hz)", "the motion's rate")]
