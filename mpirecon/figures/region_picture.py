"""A picture of the measured regions, and for a series their curves."""

from dataclasses import replace

import numpy as np

from mpirecon.data.image import Image
from mpirecon.figures.drawing import Picture, below, text
from mpirecon.figures.image_pictures import QUICK_LOOK, captioned, still
from mpirecon.figures.plots import curves, frame_times
from mpirecon.measuring.amounts import shown_unit
from mpirecon.measuring.statistics import TracerMeasured


def region_picture(image: Image, tracers: list[TracerMeasured], name: str) -> Picture:
    """Outline the regions on each voxel's maximum over time. A band is one standard deviation."""
    blocks, (factor, unit) = [], shown_unit(image)
    for own, tracer in zip(image.each_tracer(), tracers, strict=True):
        style = replace(QUICK_LOOK, regions={own.grid: [part.region for part in tracer.regions]})
        blocks += [text(tracer.name)] * (len(tracers) > 1)
        blocks.append(still(own, tracer.brightest[..., None], style.scales([own]), style))
        if image.frames.count > 1:
            parts = [*tracer.regions, tracer.total]
            amounts = factor * np.array([part.amount.curve for part in parts]).T
            bands = factor * np.array([part.amount.deviations for part in parts], float).T
            names, peaks = [part.region.name for part in parts], amounts.argmax(axis=0)[None]
            times, label = frame_times(image.timing), f"amount ({unit})"
            blocks.append(curves(*times, amounts, label, (640, 260), names, peaks, bands))
    return captioned(below(blocks, centred=True), image, name)
