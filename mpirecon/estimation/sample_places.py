"""What the places of point samples tell, and fail to tell."""

import itertools

import numpy as np

from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.errors import InputError
from mpirecon.estimation.point_samples import PointSample
from mpirecon.physics.sequence import AXIS_NAMES, ScanSequence

SHORTEST_LEVER = 2e-3  # m: a shorter one leaves the scale open by over a tenth
SCALES = (0.5, 2.0)
USUAL_SCALE = 1.3  # the paper's scanner is off by 1.15
WEAKEST_FIELD = 0.2  # of the drive's amplitude
MATRIX_PLACES = np.array(
    [[0.5, 0.3, 0.2], [-0.7, 0.55, -0.3], [-0.15, -0.35, 0.5], [0.65, -0.8, -0.1], [0.1, 0.05, 0]]
)
"""As shares of half the sweep: in static fields from weak to strong, on all sides."""


def gradient_correction(seen: Array, true: Array, axes: tuple[int, ...], context: Context) -> Array:
    """Factors (3,) on the gradient that move the places `seen` (S, 3) to the `true` ones.

    The signal alone cannot give them: it is the same for a steeper gradient and a nearer sample.
    """
    factors = np.ones(3)
    for axis in axes:
        ours, theirs = seen[:, axis], true[:, axis]
        if np.ptp(theirs) > 2 * SHORTEST_LEVER:  # then an offset of the origin does not matter
            ours, theirs = ours - ours.mean(), theirs - theirs.mean()
        if abs(theirs).max() < SHORTEST_LEVER:
            context.warn(
                f"The sample is too near {AXIS_NAMES[axis]} = 0 to tell the gradient's scale or "
                "sign along that axis, so the file's value stays. Move it 4 mm or more along it."
            )
            continue
        factors[axis] = ours @ theirs / (theirs @ theirs)
        if not SCALES[0] <= abs(factors[axis]) <= SCALES[1]:
            raise InputError(
                f"--place: the sample is seen at {millimetres(seen[0])}, too far from "
                f"{millimetres(true[0])} for an error of the gradient; check the place and its unit"
            )
    _check_plausible(factors, seen, true, axes, context)
    return factors


def _check_plausible(
    factors: Array, seen: Array, true: Array, axes: tuple[int, ...], context: Context
) -> None:
    if (error := float(abs(np.log(abs(factors))).max())) < np.log(USUAL_SCALE):
        return
    for first, second in itertools.combinations(axes, 2):
        ours, swapped = abs(seen[:, [first, second]]), abs(true[:, [second, first]])
        if ((ours < USUAL_SCALE * swapped) & (swapped < USUAL_SCALE * ours)).all():
            raise InputError(
                f"--place: the sample is seen at {millimetres(seen[0])} and said to be at "
                f"{millimetres(true[0])}; {AXIS_NAMES[first]} and {AXIS_NAMES[second]} seem "
                "swapped, so give them in the order x, y, z"
            )
    context.warn(
        f"The sample's place changes the gradient by a factor of {np.exp(error):.2f}, which is "
        "more than a header is usually off. Check --place."
    )


def warn_of_poor_places(samples: list[PointSample], places: Array, context: Context) -> None:
    sequence = samples[0].sequence
    fields = np.array([*map(PointSample.static_field, samples, places)]) / sequence.amplitude
    axes = list(sequence.axes)
    beyond = (places < sequence.covered[0]) | (places > sequence.covered[1])
    remedy = "Add a scan with the sample about halfway to a corner of the field of view."
    if fields.max() < WEAKEST_FIELD:
        context.warn(
            "The sample lies near the centre, where it tells too little of how the tracer behaves "
            f"elsewhere. {remedy}"
        )
    elif beyond[:, axes].any(axis=1).all():
        context.warn(
            "The sample lies beyond the path of the field-free point, where it tells too little "
            f"of the tracer's fine detail. {remedy}"
        )


def telling_places(positions: Array, sequence: ScanSequence) -> list[int]:
    """Which of a system matrix's `positions` (O, 3) are worth fitting."""
    wanted = sequence.patch_boxes[0].mean(axis=0) + MATRIX_PLACES * sequence.sweep / 2
    nearest = np.linalg.norm(positions - wanted[:, None], axis=-1).argmin(axis=1)
    return list(dict.fromkeys(nearest.tolist()))


def millimetres(place: Array) -> str:
    return f"({', '.join(f'{round(value * 1e3, 2) + 0:g}' for value in place)}) mm"
