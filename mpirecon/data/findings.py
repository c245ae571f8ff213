"""The record of a reconstruction, as files and users see it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpirecon.arrays import Array


@dataclass(frozen=True, eq=False)
class Findings:
    """The values used and the diagnostics, as plain data that is only stored and shown.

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


_ESTIMATES = {  # by key: its name for a user, and the factor and name of its unit
    "particles.diameter": ("particle diameter", 1e9, " nm"),
    "adapt.tau": ("relaxation time", 1e6, " µs"),
    "preprocess.delay": ("receiver delay", 1e6, " µs"),
    "preprocess.phase": ("receiver phase", 180 / np.pi, "°"),
    "preprocess.gain": ("channel gains", 1, ""),
}


def describe_estimates(findings: Findings) -> str:
    """Describe the estimates, as in "relaxation time 5.01 ± 0.03 µs, receiver phase 90 ± 1°"."""
    parts = []
    for key, (name, factor, unit) in _ESTIMATES.items():
        if key in findings.uncertainty and key in findings.resolved:
            both = np.ravel(findings.resolved[key]), np.ravel(findings.uncertainty[key])
            texts = [_rounded(v * factor, d * factor) for v, d in zip(*both, strict=False)]
            parts.append(f"{name} {' / '.join(texts)}{unit}")
    if parts and findings.resolved.get("preprocess.polarity") == -1:
        parts.append("polarity -1 (so negate the gains in a tracer file)")
    return ", ".join(parts)


def describe_diagnostics(findings: Findings) -> list[tuple[str, str]]:
    """Return a label and a text for each diagnostic that a user can act on."""
    known, facts = findings.diagnostics, []
    if widths := [f"{width * 1e3:.2g}" for width in _numbers(known.get("resolution")) if width > 0]:
        facts.append(("Resolution", f"about {' × '.join(widths)} mm at this scan's noise"))
    for misfit in _numbers(known.get("image_misfit")):
        facts.append(("Residual", f"{misfit:.2f} times the noise; near 1 is a perfect fit"))
    if len(shares := _numbers(known.get("cross_talk"))):
        if np.ndim(matrix := known["cross_talk"]) == 2:
            shares = _numbers(np.where(np.eye(*np.shape(matrix)), 0, matrix))
        share = f"{abs(shares).max(initial=0):.0%}"
        facts.append(("Cross-talk", f"up to {share} of one tracer appears in another's image"))
    if (rates := motion_curve(findings)[1]).size:
        span = f"between {rates.min():.3g} and {rates.max():.3g} Hz"
        for rate in _numbers(known.get("motion_rate_hz")):
            facts.append(("Motion", f"{rate:.3g} Hz, or {60 * rate:.0f} a minute; {span}"))
    if known.get("drift_modes"):
        facts.append(("Background", "drifts, which is fitted and removed in each image"))
    if known.get("model"):
        facts.append(("Model", str(known["model"])))
    if known.get("change"):
        facts.append(("Calibration", str(known["change"])))
    if known.get("hybrid"):
        facts.append(("Transfer function", "fitted to a measured calibration (hybrid method)"))
    return facts


def motion_curve(findings: Findings) -> tuple[Array, Array]:
    """Return times (N,) s and the motion's rate (N,) Hz at each. Both are empty without motion."""
    times, rates = (_numbers(findings.diagnostics.get(f"motion_curve_{u}")) for u in ("s", "hz"))
    return (times, rates) if len(times) == len(rates) else (np.zeros(0), np.zeros(0))


def _numbers(value: object) -> Array:
    """The finite numbers in a value that was read from a file."""
    values = np.ravel(np.asarray(value))
    return values[np.isfinite(values)] if values.dtype.kind in "iuf" else np.zeros(0)


def _rounded(value: float, deviation: float) -> str:
    """Format value ± deviation to the deviation's first digit, or its second after a 1."""
    if not 0 < deviation < np.inf:
        return f"{value:.3g}"
    decimals = int(np.clip(-np.floor(np.log10(deviation / 2)), 0, 6))
    return f"{value:z.{decimals}f} ± {deviation:.{decimals}f}"
