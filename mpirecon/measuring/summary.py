"""Measurements as plain values: what `measure --json` prints."""

from typing import Any

import numpy as np

from mpirecon.data.image import Image
from mpirecon.measuring.amounts import amount_unit, conversions, converted_totals, total_deviation
from mpirecon.measuring.statistics import Measured, TracerMeasured

Summary = dict[str, Any]


def summary(image: Image, tracers: list[TracerMeasured]) -> Summary:
    """Convert measurements to plain values, under the keys that docs/measuring.md lists."""
    amounts = np.array([tracer.total.amount for tracer in tracers])
    pairs = list(zip(image.each_tracer(), tracers, strict=True))
    return {
        "total": float(amounts.sum()),
        "total_sd": total_deviation(image),
        **{f"total_{key}": value for key, value in converted_totals(image, amounts).items()},
        "unit": amount_unit(image),
        "peak_unit": image.unit,
        "verdict": image.verdict.level if image.verdict else None,
        **({"times": image.timing.times.tolist()} if image.frames.count > 1 else {}),
        "tracers": [{"name": tracer.name} | _row(own, tracer.total) for own, tracer in pairs],
        "regions": [
            {"name": part.region.name, "tracer": tracer.name} | _row(own, part)
            for own, tracer in pairs
            for part in tracer.regions
        ],
    }


def _row(image: Image, measured: Measured) -> Summary:
    """Convert one region's measurements. `image` holds only that region's tracer."""
    converted: Summary = {}
    for key, (factor,) in conversions(image).items():
        deviation = None if measured.deviation is None else measured.deviation * float(factor)
        converted |= {key: measured.amount * float(factor), f"{key}_sd": deviation}
        if image.frames.count > 1:
            converted[f"{key}_curve"] = (measured.curve * factor).tolist()
    is_placed = np.isfinite(measured.centre).all()
    row = {
        "amount": measured.amount,
        "amount_sd": measured.deviation,
        **(converted if amount_unit(image) == "mol" else {}),  # where its columns have always been
        "center": measured.centre.tolist() if is_placed else None,
        "fwhm": measured.fwhm.tolist() if is_placed else None,
        "peak": measured.peak,
    }
    if image.frames.count > 1:
        row["time_to_peak"] = float(image.timing.times[measured.curve.argmax()])
        row["largest_amount"] = float(measured.curve.max())
        row["curve"] = measured.curve.tolist()
    return row | converted | {"is_cut": measured.region.is_cut}
