"""Results as CSV."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mpirecon.data.image import Image
from mpirecon.measuring.amounts import amount_unit, totals, with_deviations
from mpirecon.text import spreadsheet_cell

_ESTIMATES = {
    "diameter": "particles.diameter",
    "tau": "adapt.tau",
    "delay": "preprocess.delay",
    "phase": "preprocess.phase",
    "gamma": "core.gamma",
    "nu0": "deconvolve.nu0",
}
_MEASURED = ("tracer", "system_matrix")
_DIAGNOSTICS = ("misfit", "unexplained", "image_misfit")
IMAGE_COLUMNS = [
    *("tau", "tau_sd", "delay", "delay_sd", "phase", "phase_sd"),
    *("gain_x", "gain_y", "gain_z", "gamma", "nu0", *_DIAGNOSTICS),
    *("diameter", "diameter_sd", "amount", "amount_sd", "amount_unit"),
    *("samples", "samples_sd", "iron_ug", "iron_ug_sd"),
]
VERDICT_COLUMNS = ["verdict", "reason", "remedy"]


def image_cells(image: Image) -> dict[str, Any]:
    """Tabulate an image's verdict, amount of tracer, and estimates with standard deviations.

    An image from a tracer file or a system matrix has no τ or diameter, and leaves those empty.
    """
    findings, resolved = image.findings, image.findings.resolved
    cells = {name: resolved.get(key) for name, key in _ESTIMATES.items()}
    cells |= {f"{name}_sd": findings.uncertainty.get(key) for name, key in _ESTIMATES.items()}
    cells |= {name: findings.diagnostics.get(name) for name in _DIAGNOSTICS}
    if any(resolved.get(f"particles.{key}") not in (None, "none") for key in _MEASURED):
        cells["diameter"] = None  # a parameter's value, but not one that was used
    if "preprocess.gain" in resolved:
        channels, gains = resolved["preprocess.channels"], np.ravel(resolved["preprocess.gain"])
        cells |= {f"gain_{name}": gain for name, gain in zip(channels, gains, strict=False)}
    if verdict := image.verdict:
        cells |= {"verdict": verdict.level, "reason": verdict.reason, "remedy": verdict.remedy}
    return cells | with_deviations(totals(image)) | {"amount_unit": amount_unit(image)}


def for_excel(table: str) -> str:
    """Prefix a byte order mark unless the table is ASCII, so that Excel reads it as UTF-8."""
    return table if table.isascii() else "\ufeff" + table


def as_csv(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    return text.getvalue()


def read_csv(path: Path) -> tuple[list[str], list[dict[str, Any]]]:
    """Read back the columns and rows of `as_csv`. Both are empty if the file is no such table."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            columns, *lines = filter(None, csv.reader(file))
        rows = [dict(zip(columns, map(_value, line), strict=True)) for line in lines]
    except (ValueError, csv.Error):
        return [], []
    return columns, rows


def _value(cell: str) -> str | float:
    """Undo `spreadsheet_cell`. Only a negative number needs to be told from text."""
    if re.fullmatch(r"-(inf|[\d.]+(e[-+]\d+)?)", cell) and cell.count(".") < 2:
        return float(cell)
    return cell[1:] if cell == spreadsheet_cell(cell[1:]) else cell


def _cell(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return (
            _cell(value[0])
            if len(value) == 1
            else f"[{' '.join(str(_cell(item)) for item in value)}]"
        )
    return f"{value:.7g}" if isinstance(value, float | np.floating) else spreadsheet_cell(value)
