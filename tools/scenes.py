"""Settings for `simulate` that the tools share."""

from typing import Any

Settings = dict[str, Any]

PARTICLES: Settings = {"particles.diameter": 21e-9}

BACKGROUND: Settings = {
    "simulate.feed_through": 100,
    "simulate.drift": 1e-4,
    "simulate.frames": 20,
    "simulate.background_frames": 20,
    "simulate.snr": 30,
}
"""A drifting background and noise, over frames with and without the object."""

FAULTS: Settings = BACKGROUND | {
    "simulate.receive_chain": True,
    "simulate.delay": 1.6e-6,
    "simulate.phase": "90 deg",
    "simulate.gain": [1, 0.8, 1.1],
}
"""The same, behind a known filter and an unknown delay, phase and gains. The fields are exact."""

SCANNER: Settings = FAULTS | {"simulate.tau": 2e-6}
"""The same, with particles that follow the paper's model."""

SAMPLE_SIZE = 2e-3
POINT: Settings = {
    "simulate.phantom": "point",
    "simulate.sample_size": SAMPLE_SIZE,
    "simulate.sample_center": [6e-3, -4e-3],
}
"""A small sample to calibrate on."""

MATRIX: Settings = {
    "simulate.calibration": True,
    "simulate.sample_size": SAMPLE_SIZE,
    "simulate.snr": 43,
    "grid.size": 15,
    "grid.fov": 30e-3,
}
"""A system matrix. Its one frame for each place is as clear as the mean of the 20 of `FAULTS`."""

IMPERFECT_TRACER: Settings = {"simulate.size_spread": 0.12, "simulate.relaxation_field": 5e-3}
"""Particles that break the model."""

VOLUME: Settings = {
    "simulate.drive_amplitude": [12e-3] * 3,
    "simulate.frames": 1,
    "simulate.background_frames": 3,
}


def phantom(name: str) -> Settings:
    """A built-in phantom, or the glyph if `name` is one character."""
    return {"simulate.glyph": name} if len(name) == 1 else {"simulate.phantom": name}
