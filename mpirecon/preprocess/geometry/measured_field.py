"""Replacing a scan's linear selection field by a measured one."""

from dataclasses import replace
from itertools import product

import numpy as np

from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.data.overrides import gradient_text
from mpirecon.errors import ParameterError
from mpirecon.physics.line_sequence import LineSequence
from mpirecon.physics.selection_field import SelectionField
from mpirecon.physics.sequence import ScanSequence

GRADIENT_TOLERANCE = 0.1  # relative; a real magnet is within a few percent of its nominal gradient
MAX_RADII = 1.15  # probe radii up to which the extrapolated field is still accurate


def with_measured_field(
    sequence: ScanSequence,
    field: SelectionField,
    axis_scale: Array,
    context: Context,
    key: str = "scanner.field",
) -> ScanSequence:
    """Return the sequence with the measured `field` as its selection field.

    `field` is in the axes of the scan's header, and has the gradient of one of its patches.
    Patches with other gradients get the same field in proportion. `axis_scale` (3,) is the
    correction that the sequence's gradient was given, and applies to the field as well.
    """
    if isinstance(sequence, LineSequence):
        problem = "a measured field needs a field-free point, and this scan has a line; set none"
        raise ParameterError(key, problem)
    stated = np.array([sequence.gradient_of(p) for p in range(sequence.patches)]) / axis_scale
    differences = np.linalg.norm(stated - field.linear, 2, (1, 2)) / np.linalg.norm(
        stated, 2, (1, 2)
    )
    nearest, steepest = stated[differences.argmin()], sequence.gradient / axis_scale
    if differences.min() > GRADIENT_TOLERANCE:
        raise ParameterError(
            key,
            f"the measured field has the gradient {gradient_text(field.linear.round(2))}, but the "
            f"scan has {gradient_text(nearest.round(2))}; measure the field at the scan's setting, "
            "and check the file's units, axes and signs",
        )
    distortion = field.mapped(steepest @ np.linalg.inv(nearest), np.linalg.inv(steepest))
    corners = np.array([*product(*sequence.covered.T)])
    if (reach := distortion.radii(corners @ sequence.gradient.T).max()) > MAX_RADII:
        context.warn(
            f"The scan reaches {reach:.1f} times as far as the readings of {key}, so its outer "
            "parts may still be distorted. Measure the field on a larger sphere."
        )
    return replace(sequence, distortion=distortion)
