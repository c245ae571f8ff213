"""The picture of a tracer's calibration."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from mpirecon.estimation.point_calibration import PointCalibration
from mpirecon.estimation.point_samples import PointSample
from mpirecon.figures.render import literal, new_figure
from mpirecon.physics.sequence import AXIS_NAMES


def fit_figure(samples: Sequence[PointSample], fit: PointCalibration, name: str) -> Figure:
    """For each channel, the first sample's spectrum, the fit and what is left, over the noise."""
    sample = samples[0]
    fitted, frequency = fit.fitted[: len(sample.data)], sample.omega / (2e3 * np.pi)
    figure = new_figure(9, 1 + 2.4 * len(sample.channels))
    panels = figure.subplots(len(sample.channels), sharex=True, sharey=True, squeeze=False)[:, 0]
    for index, (panel, axis) in enumerate(zip(panels, sample.channels, strict=True)):
        own = sample.channel == index
        at, data, model = frequency[own], sample.data[own], fitted[own]
        panel.plot(at, abs(data), "o", color="#0072B2", fillstyle="none", ms=4, label="measured")
        panel.plot(at, abs(model), ".", color="#E69F00", ms=3, label="fitted")
        panel.plot(at, abs(data - model), ".", color="0.45", ms=2, label="difference")
        panel.axhline(1, color="k", linewidth=0.7, label="noise")
        panel.set(yscale="log", ylabel=f"{AXIS_NAMES[axis]} channel / noise")
    panels[0].set_ylim(0.1, 2 * abs(sample.data).max())
    panels[0].legend(ncols=4, loc="upper right")
    panels[-1].set_xlabel("frequency (kHz)")
    figure.suptitle(
        f"{literal(name, 30)}: {fit.tracer}\nThe residual is {fit.misfit:.2f} times the noise."
    )
    return figure
