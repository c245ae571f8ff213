"""Results as CSV."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mpirecon.data.findings import Findings
from mpirecon.text import spreadsheet_cell

_ESTIMATES = {
    "tau": "adapt.tau",
    "delay": "preprocess.delay",
    "phase": "preprocess.phase",
    "gamma": "core.gamma",
    "nu0": "deconvolve.nu0",
}
FINDING_COLUMNS = [
    *("tau", "tau_sd", "delay", "delay_sd", "phase", "phase_sd"),
    *("gain_x", "gain_y", "gain_z", "gamma", "nu0", "misfit", "unexplained"),
]


def finding_cells(findings: Findings) -> dict[str, Any]:
    """The values used, their standard deviations and the fit, in SI units."""
    resolved = findings.resolved
    cells = {name: resolved.get(key) for name, key in _ESTIMATES.items()}
    cells |= {f"{name}_sd": findings.uncertainty.get(key) for name, key in _ESTIMATES.items()}
    gains = zip(resolved["preprocess.channels"], resolved["preprocess.gain"], strict=True)
    cells |= {f"gain_{channel}": gain for channel, gain in gains}
    return cells | {name: findings.diagnostics[name] for name in ("misfit", "unexplained")}


def as_csv(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return (
            _cell(value[0])
            if len(value) == 1
            else f"[{' '.join(str(_cell(item)) for item in value)}]"
        )
    return f"{value:.7g}" if isinstance(value, float | np.floating) else spreadsheet_cell(value)
