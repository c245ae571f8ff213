"""Fields that the user gives in place of a file's."""

from dataclasses import replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.preprocess import Preprocess
from mpirecon.config.values import counted
from mpirecon.errors import ParameterError
from mpirecon.physics.drive import Drive
from mpirecon.physics.line_sequence import is_line
from mpirecon.physics.sequence import AXIS_NAMES


def is_point(gradients: Array) -> Array:
    """Mark which gradients (..., 3, 3) have full rank, and so a field-free point."""
    strengths = np.linalg.svd(gradients, compute_uv=False)
    return strengths[..., -1] > 1e-4 * strengths[..., 0]


def given_gradient(settings: Preprocess, periods: int) -> Array | None:
    """Expand `preprocess.gradient` to (J, 1, 3, 3) T/m, or return None for `auto`."""
    if settings.gradient == "auto":
        return None
    rows = np.array(settings.gradient)
    gradient = np.diag(rows[0]) if len(rows) == 1 else rows
    if abs(gradient).max() <= 1e-3 or not (is_point(gradient) or is_line(gradient)):
        problem = "it gives neither a field-free point nor a line; give T/m, as in [-1, -1, 2]"
        raise ParameterError("preprocess.gradient", problem)
    return np.broadcast_to(gradient, (periods, 1, 3, 3))


def given_offsets(settings: Preprocess, periods: int) -> Array | None:
    """Expand `preprocess.offsets` over equal runs of periods to (J, 3) T; None for `auto`."""
    if settings.offsets == "auto":
        return None
    if periods % len(settings.offsets):
        raise ParameterError(
            "preprocess.offsets",
            f"{len(settings.offsets)} offsets do not divide evenly among the "
            f"{counted(periods, 'period')} of a frame; give one for each period, or for each equal "
            "run of periods",
        )
    return np.repeat(settings.offsets, periods // len(settings.offsets), axis=0)


def corrected_drive(drive: Drive, settings: Preprocess) -> Drive:
    """Apply `preprocess.negate_drive` by adding π to the phase, for a sine or a triangle."""
    axes = settings.negate_drive
    negated = [axes if isinstance(axes, bool) else name in axes for name in AXIS_NAMES]
    return replace(drive, phase=drive.phase + np.pi * np.array(negated)[:, None])
