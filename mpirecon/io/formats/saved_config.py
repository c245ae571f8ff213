"""A scan's estimates as a parameter file for other scans."""

import textwrap
from pathlib import Path

import numpy as np
import yaml

from mpirecon.config.model import Config
from mpirecon.config.values import FileName
from mpirecon.data.findings import Findings
from mpirecon.data.image import Image
from mpirecon.io.store.portable_paths import portable_path

CHAIN = ("delay", "phase", "gain", "polarity")
"""These belong to the scanner. They only hold together with the settings below."""
SETTINGS = (
    "analog_transfer_function",
    "transfer_function_includes_derivative",
    "model_transfer_function",
    "channels",
    "receivers",
    "gradient",
    "negate_drive",
    "gradient_scale",
    "flip_axes",
)
DEVIATION_LIMITS = {"delay": 1e-3, "phase": 7}


def scanner_settings(config: Config) -> dict[str, object]:
    """Return those of `SETTINGS` that the user gave, without those that a tracer file implies."""
    locations = {name: config.locations.get(f"preprocess.{name}") for name in SETTINGS}
    tracers = tuple(f"{name}, line" for name in config.calibration_files)
    return {
        name: getattr(config.preprocess, name)
        for name, location in locations.items()
        if location and not location.startswith(tracers)
    }


def estimates_as_yaml(config: Config, image: Image, scan_name: str, folder: Path) -> str:
    """Format given and estimated values for a file in `folder`. Assumed ones become comments.

    τ belongs to the tracer and its surroundings, so it is noted but left to `auto`.
    """
    findings, particles = image.findings, vars(config.particles).copy()
    is_estimated = findings.diagnostics.get("has_signal", False)
    what = "receive chain as estimated from" if is_estimated else "settings used for"
    lines = [f"# The {what} {scan_name!a}. Use it with -c."]
    if image.verdict and image.verdict.level != "good":
        text = ascii(f"Its verdict was {image.verdict}")[1:-1]
        lines += textwrap.wrap(text, 100, initial_indent="# ", subsequent_indent="# ")
    origin, diameter = findings.diagnostics.get("diameter_origin"), particles.pop("diameter")
    diameter = findings.resolved.get("particles.diameter", diameter)
    lines.append("particles:")
    if origin == "guess" and diameter != "auto":
        lines.append(f"  # diameter: {diameter!r} was assumed, not measured")
    elif diameter != "auto":
        lines.append(
            f"  diameter: {diameter!r}" + "  # estimated from the scan" * (origin == "scan")
        )
    for name, value in particles.items():
        if f"particles.{name}" in config.locations or name in vars(config.particles.material):
            lines.append(f"  {name}: {flow(portable(value, folder))}")
    if scanner := {name: value for name, value in vars(config.scanner).items() if value}:
        lines.append("scanner:")
        lines += [f"  {name}: {flow(portable(value, folder))}" for name, value in scanner.items()]
    lines.append("preprocess:")
    for name, value in scanner_settings(config).items():
        lines.append(f"  {name}: {flow(portable(value, folder))}")
    if not is_estimated:
        lines.append("  # The receive chain was not estimated from this scan.")
        return "\n".join(lines) + "\n"
    lines += [_estimate(findings, "preprocess", name) for name in CHAIN]
    for name in ("delay", "phase"):
        given = getattr(config.preprocess, f"{name}_deviation")
        deviation = findings.uncertainty.get(f"preprocess.{name}", given)
        quarters = np.array(findings.resolved["preprocess.phase"]) / (np.pi / 2)
        if deviation and not (name == "phase" and np.allclose(quarters, quarters.round(), 0, 1e-6)):
            lines.append(f"  {name}_deviation: {min(deviation, DEVIATION_LIMITS[name]):.3g}")
    if "adapt.tau" in findings.resolved:
        lines += ["adapt:", "  # For this tracer in these surroundings only:"]
        lines.append("  #" + _estimate(findings, "adapt", "tau")[1:])
    return "\n".join(lines) + "\n"


def _estimate(findings: Findings, section: str, name: str) -> str:
    key = f"{section}.{name}"
    line = f"  {name}: {flow(findings.resolved[key])}"
    deviations = ", ".join(f"{value:.2g}" for value in np.ravel(findings.uncertainty.get(key, [])))
    return f"{line}  # +- {deviations}" if deviations else line


def portable(value: object, folder: Path) -> object:
    """Rewrite the file names in a parameter's value for a parameter file in `folder`."""
    if isinstance(value, tuple):
        return tuple(portable(item, folder) for item in value)
    return portable_path(value, folder) if isinstance(value, FileName) else value


def flow(value: object) -> str:
    """Format a value as YAML on one line."""
    plain = np.asarray(value).tolist()
    return yaml.safe_dump([plain], default_flow_style=True, width=10**6).strip()[1:-1]
