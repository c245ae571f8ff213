"""Plots with axes, and curves over time or along a line."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.signal import Timing
from mpirecon.figures import colours
from mpirecon.figures.drawing import (
    NORMAL,
    SMALL,
    SQUARE,
    Picture,
    below,
    block,
    legend,
    text,
    upright,
)
from mpirecon.physics.sequence import AXIS_NAMES

LEFT, TOP, RIGHT, BOTTOM = 66, 26, 14, 44  # pixels around a plot
BAND_OPACITY = 0.25
Series = tuple[str, str, Array, colours.Colour, float]
"""A name, "line" or "dots", values (channels, N), a colour and a width."""


class Axis(NamedTuple):
    """A range of values. It has ticks only if it has a label. names: of the places 0, 1, 2, ..."""

    low: float
    high: float
    label: str = ""
    is_log: bool = False
    names: Sequence[str] = ()

    @classmethod
    def around(cls, values: Any, label: str, is_log: bool = False) -> "Axis":
        """Span the finite values, with a margin."""
        known = np.asarray(values)[np.isfinite(values) & (np.greater(values, 0) | (not is_log))]
        low, high = (known.min(), known.max()) if known.size else (1.0, 1.0)
        margin = 0.05 * (high - low or 1)
        ends = (low / 1.5, high * 1.5) if is_log else (low - margin, high + margin)
        return cls(*ends, label, is_log)

    def shares(self, values: Any) -> Array:
        """Where the values lie, from 0 at the low end to 1 at the high one."""
        ends, values = np.array(self[:2], float), np.asarray(values, float)
        (low, high), values = (np.log(x.clip(1e-300)) if self.is_log else x for x in (ends, values))
        return np.asarray((values - low) / (high - low or abs(low) or 1))

    def ticks(self, most: float) -> tuple[list[tuple[float, str]], str]:
        """Return round values as shares with their labels, and a common factor like "× 1e-6"."""
        if self.names:
            places = range(0, len(self.names), int(np.ceil(len(self.names) / most)))
            return [(float(self.shares(place)), self.names[place]) for place in places], ""
        low, high, power = float(self.low), float(self.high), 0
        if self.is_log and high > 5 * low:
            decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high) + 1e-9)
            values = np.outer(decades, (1, 2, 5) if high < 200 * low else 1).ravel()
            values = values[abs(self.shares(values) - 0.5) < 0.5 + 1e-6]
            values = values[:: int(np.ceil(len(values) / max(2 * most, 3)))]
        else:
            least = (high - low or abs(low) or 1) / max(most, 2.5)
            decade = 10 ** np.floor(np.log10(least))
            step = next(decade * factor for factor in (1, 2, 5, 10) if decade * factor >= least)
            values = np.arange(np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9) + 1) * step
            largest = max(abs(low), abs(high)) or 1
            power = 0 if 0.1 <= largest < 1e4 else 3 * int(np.log10(largest) // 3)
        labels = (re.sub(r"e\+?(-?)0?", r"e\1", f"{x / 10.0**power:z.5g}") for x in values)
        ticks = zip(self.shares(values), (label.replace("-", "−") for label in labels), strict=True)
        return [*ticks], f"× 1e{power}" if power else ""


class Plot:
    """A box of `size` pixels that shows two axes, y upwards."""

    def __init__(self, size: tuple[int, int], x: Axis, y: Axis) -> None:
        self.area, self._x, self._y = Picture(*size), x, y

    def fill(self, shades: Array) -> "Plot":
        """Fill the box with voxels of `shades`, uint8 (nx, ny, 3)."""
        self.area.draw("pixels", shades.transpose(1, 0, 2)[::-1])
        return self

    def draw(self, kind: str, x: Any, y: Any, colour: colours.Colour, weight: float = 2) -> "Plot":
        """Add a "line", "dots" or an "area" through those of the points that are numbers."""
        shares = np.stack(np.broadcast_arrays(self._x.shares(x), 1 - self._y.shares(y)), axis=-1)
        points = shares[np.isfinite(shares).all(axis=1)].clip(-10, 10)
        self.area.draw(kind, points * (self.area.width, self.area.height), colour, weight)
        return self

    def framed(self, title: str = "", is_right: bool = False) -> Picture:
        """Add the frame, the title, and the ticks and labels, which may stand on the right."""
        width, height, x, y = self.area.width, self.area.height, self._x, self._y
        left = LEFT if y.label and not is_right else 4
        right = LEFT + 8 if is_right else RIGHT if x.label else 4
        picture = Picture(left + width + right, TOP + height + (BOTTOM if x.label else 8))
        border = SQUARE * (width + 1, height + 1) + 0.5
        picture.put(Picture(width + 2, height + 2).draw("line", border), left - 1, TOP - 1)
        picture.put(self.area, left, TOP)
        picture.put(text(title, NORMAL, width + 8), left + width / 2, TOP / 2, (0.5, 0.5))
        if x.label:
            ticks, factor = x.ticks(width / max(70, 8 * max(map(len, x.names), default=0)))
            for share, label in ticks:
                at, tag = left + share * (width - 1), text(label, SMALL)
                picture.put(block(1, 5), at, TOP + height)
                picture.put(tag, min(at, picture.width - tag.width / 2), TOP + height + 6, (0.5, 0))
            name = text(f"{x.label} {factor}".strip())
            picture.put(name, left + width / 2, picture.height - 2, (0.5, 1))
        if y.label:
            ticks, factor = y.ticks(height / (18 if y.names else 45))
            edge, outwards, side = (left + width, 1, 0) if is_right else (left, -1, 1)
            for share, label in ticks:
                at = TOP + (1 - share) * (height - 1)
                picture.put(block(5, 1), edge, at, (side, 0))
                picture.put(text(label, SMALL, 48), edge + 7 * outwards, at, (side, 0.5))
            name = upright(y.label, height + 2 * TOP)
            picture.put(name, edge + LEFT * outwards, TOP + height / 2, (1 - side, 0.5))
            picture.put(text(factor, SMALL), left, 1, (side, 0))
        return picture


def colour_bar(scale: colours.Scale, height: int, label: str) -> Picture:
    """Draw the colours of a scale, for a plot that is `height` pixels high."""
    plot = Plot((14, height), Axis(0, 1), Axis(*scale.limits, label, scale.is_log))
    return plot.fill(scale.table[None]).framed(is_right=True)


def in_time(times: Array, what: str = "time") -> tuple[Array, str]:
    """Convert seconds to the unit that suits them, and label them, as in "time (ms)"."""
    return (1e3 * times, f"{what} (ms)") if abs(times).max() < 2 else (times, f"{what} (s)")


def frame_times(timing: Timing) -> tuple[Array, str]:
    return in_time(timing.times) if timing.interval else (timing.times, "frame")


def per_channel(
    channels: Sequence[int], x: Array, x_label: str, y: Axis, size: tuple[int, int], *series: Series
) -> Picture:
    """Plot the series over x (N,), below each other for each receive channel, under their key."""
    rows = [
        legend((name, c) for name, _, values, c, _ in series if name and np.isfinite(values).any())
    ]
    for index, channel in enumerate(channels):
        plot = Plot(size, Axis(x.min(), x.max(), x_label), y)
        for _, kind, values, colour, weight in series:
            plot.draw(kind, x, values[index], colour, weight)
        rows.append(plot.framed(f"channel {AXIS_NAMES[channel]}"))
    return below(rows, centred=True)


def curves(
    x: Array,
    x_label: str,
    values: Array,
    y: Axis | str,
    size: tuple[int, int],
    names: Sequence[str] = (),
    marked: Array | None = None,
    deviations: Array | None = None,
) -> Picture:
    """Plot `values` (N, curves) over x (N,), on the axis `y` or one with that label.

    marked: (M, curves), the points that get a dot. deviations: like `values`, drawn as bands.
    """
    reach = np.nan_to_num(0 * values + (0 if deviations is None else deviations))
    if isinstance(y, str):
        y = Axis(np.min(values - reach, initial=0), 1.08 * np.max(values + reach, initial=0), y)
    plot, palette = Plot(size, Axis(x.min(), x.max(), x_label), y), colours.curve_colours(values.T)
    for index, (curve, band, colour) in enumerate(zip(values.T, reach.T, palette, strict=True)):
        if band.any():
            border = np.r_[curve - band, (curve + band)[::-1]]
            plot.draw("area", np.r_[x, x[::-1]], border, colour, BAND_OPACITY)
        plot.draw("line", x, curve, colour)
        if marked is not None:
            plot.draw("dots", x[marked[:, index]], curve[marked[:, index]], colour, 7)
    key = legend(zip(names if len(names) > 1 else (), palette, strict=False))
    return below([plot.framed(), key], centred=True)
