"""Estimating gradient errors and mirrored axes from the stated positions of samples."""

import itertools

import numpy as np

from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.errors import ScanError
from mpirecon.physics.sequence import AXIS_NAMES, ScanSequence

SHORTEST_LEVER = 2e-3  # m: a shorter one leaves the scale open by over a tenth
SCALES = (0.5, 2.0)  # a gradient that is further off is rather a wrong position or unit
USUAL_SCALE = 1.3  # the paper's scanner is off by 1.15
WEAKEST_FIELD = 0.2  # of the drive's amplitude; below it, relaxation hardly depends on the field
OUTLIER, LEAST_MISS = 4.0, 1e-3  # times the median distance; T, about a search's accuracy
USEFUL_REACH = 0.9  # of half the sweep: a sample beyond it gives little fine detail


def gradient_correction(seen: Array, true: Array, axes: tuple[int, ...], context: Context) -> Array:
    """Factors (3,) on the gradient that move the positions `seen` (S, 3) to the `true` ones.

    The signal alone cannot give them: it is the same for a steeper gradient and a nearer sample.
    A factor that the positions leave open is NaN.
    """
    factors = np.ones(3)
    for axis in axes:
        factors[axis] = _slope(seen[:, axis], true[:, axis])
        if np.isnan(factors[axis]):
            context.warn(
                f"The sample is too near {AXIS_NAMES[axis]} = 0 to tell the gradient's scale or "
                "sign along that axis, so the file's value stays. Move it 4 mm or more along it."
            )
    _check_plausible(np.nan_to_num(factors, nan=1), seen, true, axes, context)
    return factors


def _slope(seen: Array, true: Array) -> float:
    """Theil and Sen's, which a few wrong positions do not move. NaN if there is no lever."""
    if np.ptp(true) > 2 * SHORTEST_LEVER:  # then an offset of the origin does not matter
        seen, true = (np.subtract.outer(x, x).ravel() for x in (seen, true))
    long = abs(true) >= SHORTEST_LEVER
    return float(np.median(seen[long] / true[long])) if long.any() else np.nan


def misplaced(seen: Array, true: Array, sequence: ScanSequence) -> dict[int, str]:
    """What to say of each position, by its index, that is not `seen` where the others imply.

    Both are (M, 3) m. The statistic is the distance in static field, against its median.
    """
    scale = np.nan_to_num([_slope(*each) for each in zip(seen.T, true.T, strict=True)], nan=1)
    offset = np.median(seen - scale * true, axis=0)
    axes, implied = list(sequence.axes), (seen - offset) / np.where(scale, scale, 1)
    distance = np.linalg.norm(((implied - true) / sequence.kernel_width(1))[:, axes], axis=1)
    low, high = sequence.covered[:, axes]
    inside = [((x[:, axes] >= low) & (x[:, axes] <= high)).all(axis=1) for x in (seen, true)]
    is_far = distance > max(OUTLIER * np.median(distance), LEAST_MISS)
    return {
        n: f"position {n + 1} is stated as {millimetres(true[n])}, but by the others it is seen "
        f"near {millimetres(implied[n].round(4))}"
        for n in np.flatnonzero(is_far & np.any(inside, axis=0)).tolist()
    }


def _check_plausible(
    factors: Array, seen: Array, true: Array, axes: tuple[int, ...], context: Context
) -> None:
    if (error := float(abs(np.log(abs(factors) + 1e-9)).max())) < np.log(USUAL_SCALE):
        return
    where = f"the sample is seen at {millimetres(seen[0])} and said to be at {millimetres(true[0])}"
    for first, second in itertools.combinations(axes, 2):
        ours, swapped = abs(seen[:, [first, second]]), abs(true[:, [second, first]])
        if (abs(ours - swapped) < (USUAL_SCALE - 1) * swapped.max(axis=0)).all():
            raise ScanError(
                f"{where}; {AXIS_NAMES[first]} and {AXIS_NAMES[second]} seem swapped, so give "
                "them in the order x, y, z"
            )
    if not ((SCALES[0] <= abs(factors)) & (abs(factors) <= SCALES[1])).all():
        raise ScanError(
            f"{where}, which is too far for an error of the gradient; check --place or the "
            "file's positions, and their unit"
        )
    context.warn(
        f"The sample's position changes the gradient by a factor of {np.exp(error):.2f}, which is "
        "more than a header is usually off. Check --place or the file's positions."
    )


def warn_of_poor_positions(fields: Array, context: Context) -> None:
    """fields: (M, A), each sample's static field over the drive's amplitude along that axis."""
    remedy = "Add a scan with the sample about halfway to a corner of the field of view."
    if np.linalg.norm(fields, axis=1).max() < WEAKEST_FIELD:
        context.warn(
            "The sample lies near the centre, where it tells too little of how the tracer behaves "
            f"elsewhere. {remedy}"
        )
    elif (abs(fields) > 1).any(axis=1).all():
        context.warn(
            "The sample lies beyond the path of the field-free point, where it tells too little "
            f"of the tracer's fine detail. {remedy}"
        )


def spread_out(positions: Array, sequence: ScanSequence, count: int) -> Array:
    """Indices of up to `count` of the `positions` (M, 3) m, each far from those before.

    Those within the trajectory come first, beginning about halfway to a corner.
    """
    if len(positions) <= count:
        return np.arange(len(positions))
    axes, box = list(sequence.axes), sequence.covered
    scaled = (positions - box.mean(axis=0))[:, axes] / np.ptp(box, axis=0)[axes] * 2
    priority = np.where((abs(scaled) <= USEFUL_REACH).all(axis=1), 1, 1e-3)
    chosen = [int(np.linalg.norm(scaled - [0.45, 0.25, 0.1][: len(axes)], axis=1).argmin())]
    distance = np.full(len(positions), np.inf)
    while len(chosen) < count:
        distance = np.minimum(distance, np.linalg.norm(scaled - scaled[chosen[-1]], axis=1))
        chosen.append(int((distance * priority).argmax()))
    return np.unique(chosen)


def millimetres(position: Array) -> str:
    return f"({', '.join(f'{round(value * 1e3, 2) + 0:g}' for value in position)}) mm"
