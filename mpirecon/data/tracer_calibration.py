"""The result of `calibrate`, which a tracer file stores."""

from dataclasses import dataclass, field

import numpy as np

from mpirecon.arrays import Array
from mpirecon.physics.particles import Tracer
from mpirecon.physics.receive_chain import Curve
from mpirecon.physics.scanner import Scanner


@dataclass(frozen=True, eq=False)
class Remainder:
    """The residual of the physical model in R rows, as a Gaussian process over the static field.

    drive: (V, 3) T without its mean, for which alone it holds. bins: bool (3, K), by axis.
    weights: complex (R, Q), of the features of `models.remainder`.
    centres: (M, A), the samples' static fields over the drive's amplitude, along A image axes.
    local: complex (M, R), the heights of Gaussian bumps of `width` at those.
    error: (R,), the share of each row's signal that is missed at a position left out.
    """

    drive: Array
    bins: Array
    weights: Array
    centres: Array
    local: Array
    width: float
    error: Array


@dataclass(frozen=True, eq=False)
class StatedTransfer:
    """The transfer function of a calibration's scans: complex (3, K) at `omega` (K,) rad/s.

    precorrected: whether the file's data were divided by a transfer function already.
    """

    omega: Array
    values: Array
    precorrected: bool


@dataclass(frozen=True, eq=False)
class TracerCalibration:
    """A tracer, and the scanner in which it was seen. What is None or absent is unknown.

    delay: s. phase: rad. gains: signed, by the receivers' axes. drive_frequencies: Hz.
    curve, coupling (3, 3): the rest of the receive chain, by axis.
    unexplained: the share of a sample's signal that the calibration cannot predict.
    misfit: the fit's residual over the noise. iron_factor: mol(Fe)/L per image unit.
    static_field: T, at the samples; 0 if the tracer is known at all positions.
    thickness: (3,) m, the samples' extent, which an image of fewer than three axes inherits.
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
    curve: Curve | None = None
    coupling: Array | None = None
    fields: Scanner = field(default_factory=Scanner)
    thickness: Array = field(default_factory=lambda: np.zeros(3))
    stated: StatedTransfer | None = None
    remainder: Remainder | None = None

    @property
    def has_transfer_function(self) -> bool:
        """Whether the scans had a transfer function, which the fitted curve then only corrects."""
        stated = self.stated
        return stated is None or stated.precorrected or is_shaped(stated.values)


def is_shaped(transfer: Array) -> bool:
    """Whether a transfer function (C, K) is more than a factor for each channel."""
    return bool((transfer[:, 1:] != transfer[:, 1:2]).any())
