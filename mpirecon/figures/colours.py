"""From concentrations to colours."""

from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array

Colour = tuple[int, int, int]
_INFERNO = bytes.fromhex(  # 24 evenly spaced colours of van der Walt and Smith's map (CC0)
    "000003 050418 120a32 220b4c 350960 480b6a 5a116d 6b176e 7e1e6c 902468 a12b61 b23259 "
    "c23b4f d14643 de5337 e9622a f2751a f8880c fb9d06 fbb116 f9c72f f4dc4f f1f079 fcfea4"
)
# Orange and blue stay apart in every kind of colour blindness, and these two add up to white.
# The rest, and the colours of curves, are from Okabe and Ito's palette.
TRACERS: tuple[Colour, ...] = ((255, 150, 0), (0, 140, 255), (204, 121, 167), (0, 158, 115))
CURVES: tuple[Colour, ...] = (
    (230, 159, 0),
    (0, 114, 178),
    (204, 121, 167),
    (0, 158, 115),
    (213, 94, 0),
    (86, 180, 233),
    (120, 120, 120),
)
VERDICTS: dict[str, Colour] = {"doubtful": (255, 226, 150), "bad": (255, 180, 170)}


@dataclass(frozen=True, eq=False)
class Scale:
    """How the tracer at `index` is drawn: `table` (256, 3) spans `limits`."""

    index: int
    limits: tuple[float, float]
    table: Array


def curve_colours(count: int) -> list[Colour]:
    return [CURVES[index % len(CURVES)] for index in range(count)]


def scales(lowest: Array, highest: Array) -> list[Scale]:
    """Build a colour scale for each tracer from its extremes (T,). Each includes 0."""
    return [
        Scale(index, (min(float(low), 0), max(float(high), 1e-30)), table(index, len(lowest)))
        for index, (low, high) in enumerate(zip(lowest, highest, strict=True))
    ]


def table(index: int, tracers: int) -> Array:
    """Build colours, uint8 (256, 3): inferno for one tracer, else from black to its colour."""
    if tracers == 1:
        anchors = np.frombuffer(_INFERNO, np.uint8).reshape(-1, 3)
    else:
        anchors = np.array([(0, 0, 0), TRACERS[index % len(TRACERS)]])
    indices = np.linspace(0, len(anchors) - 1, 256)
    channels = [np.interp(indices, range(len(anchors)), channel) for channel in anchors.T]
    return np.stack(channels, axis=1).round().astype(np.uint8)


def coloured(values: Array, shown: list[Scale]) -> Array:
    """Map values (..., T) to uint8 (..., 3). The colours of several tracers add up."""
    total = np.zeros((*values.shape[:-1], 3), int)
    for scale in shown:
        low, high = scale.limits
        share = (values[..., scale.index].astype(float) - low) / (high - low)
        total += scale.table[(255 * share.clip(0, 1)).round().astype(int)]
    return total.clip(0, 255).astype(np.uint8)
