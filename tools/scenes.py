"""Settings for `simulate` that the tools share."""

from typing import Any

Settings = dict[str, Any]

PARTICLES: Settings = {"particles.diameter": 21e-9}

SCANNER: Settings = {
    "simulate.receive_chain": True,
    "simulate.delay": 1.6e-6,
    "simulate.phase": "90 deg",
    "simulate.gain": [1, 0.8, 1.1],
    "simulate.feed_through": 100,
    "simulate.drift": 1e-4,
    "simulate.frames": 20,
    "simulate.background_frames": 20,
    "simulate.snr": 30,
    "simulate.tau": 2e-6,
}
"""A scanner with the faults of a real one."""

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
