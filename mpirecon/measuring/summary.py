"""Measurements as plain values: what `measure --json` prints."""

from typing import Any

import numpy as np

from mpirecon.data.amount import Amount
from mpirecon.data.image import Image
from mpirecon.measuring.amounts import amount_unit, conversions, totals, with_deviations
from mpirecon.measuring.standards import Scale
from mpirecon.measuring.statistics import Measured, TracerMeasured

Summary = dict[str, Any]


def summary(
    image: Image,
    tracers: list[TracerMeasured],
    scale: Scale | None = None,
    cell_iron: float | None = None,
) -> Summary:
    """Convert measurements to plain values, under the keys that docs/measuring.md lists.

    scale: that of the standards, for an image of one tracer. cell_iron: µg in one cell.
    """

    def extended(units: dict[str, Amount]) -> dict[str, Amount]:
        units |= {"iron_ug": scale.applied(units["amount"])} if scale else {}
        if cell_iron and "iron_ug" in units:
            units["cells"] = units["iron_ug"].times(1 / cell_iron)
        return units

    def row(own: Image, part: Measured) -> Summary:
        converted = {key: part.amount.times(each[0]) for key, each in conversions(own).items()}
        return _row(own, part, extended({"amount": part.amount} | converted))

    sums, pairs = extended(totals(image)), list(zip(image.each_tracer(), tracers, strict=True))
    times = image.timing.times.tolist() if image.timing.interval else None
    return {
        **with_deviations({"total": sums.pop("amount")}),
        **with_deviations(sums, "total_"),
        "unit": amount_unit(image),
        "peak_unit": image.unit,
        "verdict": image.verdict.level if image.verdict else None,
        "method": "voxels" if image.condensed is None else "data",
        **({"standards": vars(scale)} if scale else {}),
        **({"times": times} if image.frames.count > 1 else {}),
        "tracers": [{"name": tracer.name} | row(own, tracer.total) for own, tracer in pairs],
        "regions": [
            {"name": part.region.name, "tracer": tracer.name} | row(own, part)
            for own, tracer in pairs
            for part in tracer.regions
        ],
    }


def _row(image: Image, measured: Measured, units: dict[str, Amount]) -> Summary:
    """Convert one region's measurements. `image` holds only that region's tracer."""
    amount, is_series = units.pop("amount"), image.frames.count > 1
    later: Summary = {"is_cut": measured.region.is_cut, "is_detected": amount.exceeds()}
    converted = with_deviations(units)
    for prefix, own in {"": amount, **{f"{key}_": one for key, one in units.items()}}.items():
        later[f"{prefix}detection_limit"] = own.detection_limit
        if is_series:
            later[f"{prefix}curve"] = own.curve.tolist()
            later[f"{prefix}curve_sd"] = None if own.deviations is None else own.deviations.tolist()
    is_placed = np.isfinite(measured.centre).all()
    row = {
        "amount": amount.value,
        "amount_sd": amount.deviation,
        **(converted if amount_unit(image) == "mol" else {}),  # where its columns have always been
        "center": measured.centre.tolist() if is_placed else None,
        "fwhm": measured.fwhm.tolist() if is_placed else None,
        "peak": measured.peak,
    }
    if is_series:
        has_peak = later["is_detected"] is not False and amount.curve.max() > 0
        time = float(image.timing.times[amount.curve.argmax()])
        row["time_to_peak"] = time if has_peak and image.timing.interval else None
        row["largest_amount"] = float(amount.curve.max())
    return row | converted | later
