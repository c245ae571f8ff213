"""Parameters that hold a value for each axis or channel."""

from collections.abc import Sequence

import numpy as np

from mpirecon.arrays import Array
from mpirecon.errors import ParameterError
from mpirecon.physics.sequence import AXIS_NAMES


def per_axis(values: Sequence[float], axes: tuple[int, ...], key: str) -> Array:
    """Expand one value, one for each of `axes`, or three for x, y and z, to (len(axes),)."""
    if len(values) in (1, len(axes)):
        return np.broadcast_to(np.array(values), len(axes)).copy()
    if len(values) > max(axes):
        return np.array(values)[list(axes)]
    raise ParameterError(
        key,
        f"{len(values)} values do not fit {axis_names(axes)}; give one for all, one for each, or "
        "three for x, y and z",
    )


def axis_names(axes: Sequence[int]) -> str:
    return ", ".join(AXIS_NAMES[axis] for axis in axes)
