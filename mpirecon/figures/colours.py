"""From concentrations to colours."""

from collections.abc import Sequence, Sized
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
_SIGNED = [(5, 48, 97), (67, 147, 195), (255, 255, 255), (214, 96, 77), (103, 0, 31)]
MASKED = (215, 215, 215)
VERDICTS: dict[str, Colour] = {"doubtful": (255, 226, 150), "bad": (255, 180, 170)}


@dataclass(frozen=True, eq=False)
class Scale:
    """How the tracer at `index` is drawn: `table` (256, 3) spans `limits`."""

    index: int
    limits: tuple[float, float]
    table: Array
    is_log: bool = False

    @classmethod
    def of(cls, values: Array, is_signed: bool = False) -> "Scale":
        """Span 0 and all values. A signed scale has white at 0, in its middle."""
        ends = np.fmin.reduce(values, None, initial=0), np.fmax.reduce(values, None, initial=1e-30)
        low, high = map(float, ends)
        if is_signed:
            return cls(0, (min(low, -high), max(-low, high)), _blended(_SIGNED))
        return cls(0, (low, high), table(0, 1))

    def shares(self, values: Array) -> Array:
        """Where this tracer's `values` (..., T) lie on the scale, from 0 to 1."""
        own = values[..., self.index].astype(float).clip(*self.limits)
        own, (low, high) = (np.log(x) if self.is_log else x for x in (own, np.array(self.limits)))
        return np.asarray((own - low) / (high - low))


def curve_colours(curves: Sized) -> list[Colour]:
    return [CURVES[index % len(CURVES)] for index in range(len(curves))]


def table(index: int, tracers: int) -> Array:
    """Build colours, uint8 (256, 3): inferno for one tracer, else from black to its colour."""
    inferno = np.frombuffer(_INFERNO, np.uint8).reshape(-1, 3)
    return _blended(inferno if tracers == 1 else [(0, 0, 0), TRACERS[index % len(TRACERS)]])


def _blended(anchors: Array | Sequence[Colour]) -> Array:
    indices = np.linspace(0, len(anchors) - 1, 256)
    channels = [np.interp(indices, range(len(anchors)), part) for part in np.transpose(anchors)]
    return np.stack(channels, axis=1).round().astype(np.uint8)


def coloured(values: Array, shown: Sequence[Scale]) -> Array:
    """Map values (..., T) to uint8 (..., 3). The colours of several tracers add up; NaN is grey."""
    total = np.zeros((*values.shape[:-1], 3), int)
    for scale in shown:
        total += scale.table[np.nan_to_num(255 * scale.shares(values)).round().astype(int)]
    total[np.isnan(values[..., [scale.index for scale in shown]]).all(axis=-1)] = MASKED
    return total.clip(0, 255).astype(np.uint8)
