"""Measurements as plain values: what `measure --json` prints."""

from typing import Any

import numpy as np

from mpirecon.data.image import Image
from mpirecon.measuring.amounts import (
    MICROGRAMS_PER_MOL,
    amount_unit,
    total_deviation,
)
from mpirecon.measuring.statistics import Measured, TracerMeasured

Summary = dict[str, Any]


def summary(image: Image, tracers: list[TracerMeasured]) -> Summary:
    """docs/measuring.md lists the keys."""
    total = sum(tracer.total.amount for tracer in tracers)
    return {
        "total": total,
        "total_sd": total_deviation(image),
        **_iron(image, "total_iron_ug", total, total_deviation(image)),
        "unit": amount_unit(image),
        "peak_unit": image.unit,
        "verdict": image.verdict.level if image.verdict else None,
        **({"times": image.timing.times.tolist()} if image.frames.count > 1 else {}),
        "tracers": [{"name": tracer.name} | _row(image, tracer.total) for tracer in tracers],
        "regions": [
            {"name": part.region.name, "tracer": tracer.name} | _row(image, part)
            for tracer in tracers
            for part in tracer.regions
        ],
    }


def _row(image: Image, measured: Measured) -> Summary:
    is_placed = np.isfinite(measured.centre).all()
    row = {
        "amount": measured.amount,
        "amount_sd": measured.deviation,
        **_iron(image, "iron_ug", measured.amount, measured.deviation),
        "center": measured.centre.tolist() if is_placed else None,
        "fwhm": measured.fwhm.tolist() if is_placed else None,
        "peak": measured.peak,
    }
    if image.frames.count > 1:
        row["time_to_peak"] = float(image.timing.times[measured.curve.argmax()])
        row["largest_amount"] = float(measured.curve.max())
        row["curve"] = measured.curve.tolist()
    return row


def _iron(image: Image, key: str, amount: float, deviation: float | None) -> Summary:
    if amount_unit(image) != "mol":
        return {}
    return {
        key: amount * MICROGRAMS_PER_MOL,
        f"{key}_sd": None if deviation is None else deviation * MICROGRAMS_PER_MOL,
    }
