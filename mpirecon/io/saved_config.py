"""A scan's estimates as a parameter file for other scans."""

import numpy as np
import yaml

from mpirecon.config.model import Config
from mpirecon.data.findings import Findings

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


def scanner_settings(config: Config) -> dict[str, object]:
    """Those of `SETTINGS` that were given."""
    given = (name for name in SETTINGS if f"preprocess.{name}" in config.places)
    return {name: getattr(config.preprocess, name) for name in given}


def estimates_as_yaml(config: Config, findings: Findings, scan_name: str) -> str:
    """τ belongs to the tracer and its surroundings, so it is noted but left to `auto`."""
    lines = [f"# The receive chain as estimated from {scan_name!a}. Use it with -c.", "particles:"]
    lines += [f"  {name}: {value!r}" for name, value in config.particles]
    lines.append("preprocess:")
    lines += [f"  {name}: {flow(value)}" for name, value in scanner_settings(config).items()]
    lines += [_estimate(findings, "preprocess", name) for name in CHAIN]
    lines += [
        "adapt:",
        "  # For this tracer in these surroundings only:",
        "  #" + _estimate(findings, "adapt", "tau")[1:],
    ]
    return "\n".join(lines) + "\n"


def _estimate(findings: Findings, section: str, name: str) -> str:
    key = f"{section}.{name}"
    line = f"  {name}: {flow(findings.resolved[key])}"
    deviations = ", ".join(f"{value:.2g}" for value in np.ravel(findings.uncertainty.get(key, [])))
    return f"{line}  # +- {deviations}" if deviations else line


def flow(value: object) -> str:
    """As YAML on one line."""
    plain = np.asarray(value).tolist()
    return yaml.safe_dump([plain], default_flow_style=True, width=10**6).strip()[1:-1]
