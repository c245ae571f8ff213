"""What `calibrate` finds, and a tracer file holds."""

from dataclasses import dataclass, field

from mpirecon.physics.particles import Tracer


@dataclass(frozen=True)
class TracerCalibration:
    """A tracer, and the receive chain through which it was seen. What is None or absent is unknown.

    delay: s. phase: rad. gains: signed, by the receivers' axes. drive_frequencies: Hz.
    unexplained: the share of the samples' signal that the fit left.
    misfit: its residual over the noise. iron_factor: mol(Fe)/L per image unit.
    static_field: T, at the point sample; 0 if the tracer is known at all places.
    """

    name: str
    tracer: Tracer
    delay: float | None = None
    phase: float | None = None
    gains: dict[int, float] = field(default_factory=dict)
    scanner: str = ""
    drive_frequencies: tuple[float, ...] = ()
    misfit: float = 1.0
    unexplained: float = 0.0
    iron_factor: float | None = None
    static_field: float = 0.0
