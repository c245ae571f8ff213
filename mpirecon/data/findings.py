"""The record of a reconstruction, as files and users see it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Findings:
    """Plain numbers, strings and lists. They are written and shown, and steer nothing.

    resolved: by `section.key`, the values used in place of `auto`.
    uncertainty: by `section.key`, the standard deviation of each estimate.
    diagnostics: by name, such as how well the model fits.
    """

    resolved: dict[str, Any] = field(default_factory=dict)
    uncertainty: dict[str, Any] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)

    def __or__(self, later: "Findings") -> "Findings":
        return Findings(
            self.resolved | later.resolved,
            self.uncertainty | later.uncertainty,
            self.diagnostics | later.diagnostics,
        )


def describe_estimates(findings: Findings) -> str:
    """Such as "tau 5.01 ± 0.03 µs, phase 90 ± 1°"."""
    units = {
        "tau": (1e6, " µs"),
        "delay": (1e6, " µs"),
        "phase": (180 / np.pi, "°"),
        "gain": (1, ""),
    }
    parts = []
    for key, deviation in findings.uncertainty.items():
        name = key.partition(".")[2]
        if name in units:
            factor, unit = units[name]
            pairs = zip(np.ravel(findings.resolved[key]), np.ravel(deviation), strict=False)
            texts = [f"{v * factor:.3g}" + (f" ± {d * factor:.2g}" if d else "") for v, d in pairs]
            parts.append(f"{name} {' / '.join(texts)}{unit}")
    return ", ".join(parts)
