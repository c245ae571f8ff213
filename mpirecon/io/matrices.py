"""The rows of a system matrix, read once for all scans that were recorded alike."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from mpirecon.config.model import Config
from mpirecon.context import Arrays, Context
from mpirecon.data.measured_rows import MeasuredPatch, MeasuredRows
from mpirecon.data.signal import Signal
from mpirecon.io.scans import open_calibration, source_files
from mpirecon.io.store.checksums import sha256
from mpirecon.preprocess.matrices.rows import measured_rows
from mpirecon.preprocess.selection import gradient_factors

_SETUP = (
    *("sequence", "channels", "unit"),
    *("transfer", "precorrected", "stated_transfer", "induction"),
)
"""What the rows take from a signal."""
_FRAME_KEYS = ("preprocess.frames", "preprocess.frames_per_image")  # they concern the scan alone


def read_matrix(path: Path, signal: Signal, config: Config, context: Context) -> MeasuredRows:
    """Compute `measured_rows` through the cache, which also replays its warnings."""
    # The other fields are blanked, so that the rows cannot depend on what the key leaves out.
    blank: dict[str, Any] = {item.name: None for item in fields(signal) if item.name not in _SETUP}
    setup, reading = replace(signal, **blank), replace(context, warnings=[])
    kaczmarz = config.deconvolve if config.deconvolve.solver == "kaczmarz" else None

    def compute() -> Arrays:
        with open_calibration(path, config.preprocess, config.particles) as calibration:
            factors = gradient_factors(config.preprocess)
            rows = measured_rows(calibration, setup, factors, reading, kaczmarz)
        return _as_arrays(rows) | {"warnings": np.array(reading.warnings, str)}

    settings = config.values("preprocess", "particles", *["deconvolve"] * bool(kaczmarz))
    files = [sha256(file) for file in source_files(path) if file.is_file()]
    key = ["matrix", str(path), files, setup, settings | dict.fromkeys(_FRAME_KEYS)]
    arrays = context.cache(key, compute)
    context.warnings.extend(text for text in reading.warnings if text not in context.warnings)
    for warning in arrays["warnings"].tolist():
        context.warn(warning)
    return _from_arrays(path.name.removesuffix(path.suffix), arrays)


def _as_arrays(rows: MeasuredRows) -> Arrays:
    distinct = list({id(patch): patch for patch in rows.patches}.values())
    arrays = {
        "sample_size": rows.sample_size,
        "shifts": rows.shifts,
        "iron": np.array(rows.iron or 0.0),
        "patches": np.array([*map(distinct.index, rows.patches)]),
    }
    arrays |= {} if rows.scales is None else {"scales": rows.scales}
    arrays |= {f"coordinates {axis}": along for axis, along in enumerate(rows.coordinates)}
    for index, patch in enumerate(distinct):
        arrays |= {f"{name} {index}": values for name, values in vars(patch).items()}
    return arrays


def _from_arrays(name: str, arrays: Arrays) -> MeasuredRows:
    distinct = [
        MeasuredPatch(*(arrays[f"{item.name} {index}"] for item in fields(MeasuredPatch)))
        for index in range(arrays["patches"].max() + 1)
    ]
    return MeasuredRows(
        name,
        tuple(arrays[f"coordinates {axis}"] for axis in range(3)),
        arrays["sample_size"],
        tuple(distinct[index] for index in arrays["patches"]),
        arrays["shifts"],
        float(arrays["iron"]) or None,
        arrays.get("scales"),
    )
