"""Plots and text as Pillow images, to be set beside and below each other.

Every run draws a picture, and importing matplotlib would take a third of a short run's time.
"""

import functools
import importlib.util
import io
import threading
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from PIL import Image as Pillow
from PIL import ImageChops, ImageDraw, ImageFilter, ImageFont, ImageOps

from mpirecon.arrays import Array
from mpirecon.figures.colours import Colour
from mpirecon.text import shortened

Picture = Pillow.Image
Range = tuple[float, float]
WHITE, INK, GREY = (255, 255, 255), (28, 28, 28), (160, 160, 160)
SMALL, NORMAL, LARGE = 12, 14, 17  # font sizes
LEFT, TOP, RIGHT, BOTTOM = 66, 26, 14, 44  # pixels around a plot
_SMOOTHING = 2  # lines are drawn this much larger, and shrunk
_TYPESETTING = threading.Lock()  # the fonts are shared between threads


class Plot:
    """A box of `size` pixels that shows the ranges `x` and `y`, y upwards."""

    def __init__(self, size: tuple[int, int], x: Range, y: Range, log_y: bool = False) -> None:
        self.size, self._log_y = size, log_y
        self._x, self._y = _widened(x), _widened((np.log10(y[0]), np.log10(y[1])) if log_y else y)
        self._area = Pillow.new("RGB", size, WHITE)

    def fill(self, colours: Array) -> None:
        """Fill the box with voxels of `colours`, uint8 (nx, ny, 3)."""
        source = Pillow.fromarray(np.ascontiguousarray(colours.transpose(1, 0, 2)[::-1]))
        shrinks = source.width > self.size[0] or source.height > self.size[1]
        method = Pillow.Resampling.BOX if shrinks else Pillow.Resampling.NEAREST
        self._area = source.resize(self.size, method)

    def outline(self, inside: Array, colour: Colour) -> None:
        """Draw the inner border of the voxels that `inside` (nx, ny) marks."""
        voxels = Pillow.fromarray(np.ascontiguousarray(inside.T[::-1]).astype(np.uint8) * 255)
        mask = ImageOps.expand(voxels.resize(self.size, Pillow.Resampling.NEAREST), 2)
        border = ImageChops.subtract(mask, mask.filter(ImageFilter.MinFilter(5)))
        self._area.paste(colour, mask=ImageOps.crop(border, 2))

    def line(self, x: Array | Range, y: Array | Range, colour: Colour, width: float = 1.5) -> None:
        mask = Pillow.new("L", (self.size[0] * _SMOOTHING, self.size[1] * _SMOOTHING))
        points = (self._pixels(x, y) * _SMOOTHING).ravel().tolist()
        ImageDraw.Draw(mask).line(points, 255, round(width * _SMOOTHING))
        self._area.paste(colour, mask=mask.reduce(_SMOOTHING))

    def dots(self, x: Array, y: Array, colour: Colour, width: int = 2) -> None:
        mask = np.zeros(self.size[::-1], np.uint8)
        corners = np.round(self._pixels(x, y) - width / 2).astype(int)
        for offset in np.ndindex(width, width):
            indices = corners + offset
            across, down = indices[((indices >= 0) & (indices < self.size)).all(axis=1)].T
            mask[down, across] = 255
        self._area.paste(colour, mask=Pillow.fromarray(mask))

    def framed(self, x_label: str = "", y_label: str = "", title: str = "") -> Picture:
        """Add the frame, ticks and labels. An axis without a label gets no ticks and no margin."""
        (width, height), left = self.size, LEFT if y_label else 4
        right, bottom = (RIGHT, BOTTOM) if x_label else (4, 4)
        picture = Pillow.new("RGB", (left + width + right, TOP + height + bottom), WHITE)
        picture.paste(self._area, (left, TOP))
        pen, base = ImageDraw.Draw(picture), TOP + height
        pen.rectangle((left - 1, TOP - 1, left + width, base), outline=INK)
        _stamp(picture, text(title, NORMAL, width + 8), left + width / 2, TOP / 2)
        if x_label:
            for share, label in _ticks(self._x, width / 70):
                at = left + share * (width - 1)
                pen.line((at, base, at, base + 4), INK)
                _stamp(picture, text(label, SMALL), at, base + 14)
            _stamp(picture, text(x_label), left + width / 2, base + 33)
        if y_label:
            for share, label in _ticks(self._y, height / 45, self._log_y):
                at = base - 1 - share * (height - 1)
                pen.line((left - 5, at, left - 1, at), INK)
                _stamp(picture, tag := text(label, SMALL), left - 7 - tag.width / 2, at)
            _stamp(picture, _upright(y_label, height), 10, TOP + height / 2)
        return picture

    def _pixels(self, x: Array | Range, y: Array | Range) -> Array:
        heights = np.log10(np.maximum(y, 1e-300)) if self._log_y else np.asarray(y)
        across = (np.asarray(x) - self._x[0]) / (self._x[1] - self._x[0])
        down = (self._y[1] - heights) / (self._y[1] - self._y[0])
        return np.stack([across, down], axis=-1).clip(-10, 10) * self.size


def colour_bar(table: Array, limits: Range, height: int, label: str) -> Picture:
    """Draw a bar of uint8 colours (N, 3) that span `limits`, for a plot `height` pixels high."""
    plot, (factor, note) = Plot((14, height), (0, 1), limits), common_power(limits)
    plot.fill(table[None])
    picture = Pillow.new("RGB", (92, TOP + height + 10), WHITE)
    picture.paste(plot.framed())
    pen = ImageDraw.Draw(picture)
    for share, tick in _ticks(_widened((limits[0] / factor, limits[1] / factor)), height / 45):
        at = TOP + (1 - share) * (height - 1)
        pen.line((18, at, 22, at), INK)
        _stamp(picture, tag := text(tick, SMALL), 25 + tag.width / 2, at)
    picture.paste(text(note, SMALL), (2, 0))
    _stamp(picture, _upright(label, height + 16), 72, TOP + height / 2)
    return picture


def common_power(limits: Range) -> tuple[float, str]:
    """A power of ten that keeps tick labels short, and a note such as "× 1e-6"."""
    largest = max(abs(limits[0]), abs(limits[1]))
    if not largest or 0.1 <= largest < 1e4:
        return 1.0, ""
    power = 3 * int(np.floor(np.log10(largest) / 3))
    return 10.0**power, f"× 1e{power}"


def text(
    content: str,
    size: int = NORMAL,
    widest: int = 2000,
    colour: Colour = INK,
    background: Colour = WHITE,
) -> Picture:
    """Draw one line of text, cut to `widest` pixels."""
    content = shortened(content, 200)
    with _TYPESETTING:
        font = _font(size)
        while len(content) > 1 and font.getlength(content) > widest:
            content = shortened(content, len(content) - 1)
        picture = Pillow.new("RGB", (int(font.getlength(content)) + 1, size + 4), background)
        ImageDraw.Draw(picture).text((0, 0), content, colour, font)
    return picture


def banner(content: str, width: int, background: Colour) -> Picture:
    """Draw a paragraph on a coloured strip."""
    lines = [""]
    with _TYPESETTING:
        for word in shortened(content, 1000).split():
            if lines[-1] and _font(NORMAL).getlength(f"{lines[-1]} {word}") > width - 20:
                lines.append("")
            lines[-1] = f"{lines[-1]} {word}".lstrip()
    picture = Pillow.new("RGB", (width, 19 * len(lines) + 12), background)
    for row, line in enumerate(lines):
        picture.paste(text(line, NORMAL, width - 20, INK, background), (10, 6 + 19 * row))
    return picture


def legend(entries: Iterable[tuple[str, Colour]]) -> Picture:
    keys = [
        beside([text("■ ", colour=colour), text(f"{name}    ", NORMAL, 220)])
        for name, colour in entries
    ]
    return below([beside(keys[start : start + 5]) for start in range(0, len(keys), 5)])


def beside(pictures: Sequence[Picture]) -> Picture:
    """Join pictures side by side, aligned at the top."""
    size = sum(part.width for part in pictures), max(part.height for part in pictures)
    whole, left = Pillow.new("RGB", size, WHITE), 0
    for part in pictures:
        whole.paste(part, (left, 0))
        left += part.width
    return whole


def below(pictures: Sequence[Picture], centred: bool = False, gap: int = 0) -> Picture:
    """Stack pictures, with `gap` pixels above each and under the last."""
    size = max(part.width for part in pictures), sum(part.height + gap for part in pictures) + gap
    whole, top = Pillow.new("RGB", size, WHITE), gap
    for part in pictures:
        whole.paste(part, ((size[0] - part.width) // 2 if centred else 0, top))
        top += part.height + gap
    return whole


def png(picture: Picture) -> bytes:
    buffer = io.BytesIO()
    picture.save(buffer, "png", compress_level=3)
    return buffer.getvalue()


@functools.cache
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """The DejaVu Sans that matplotlib ships, since Pillow's own font lacks µ and umlauts."""
    package = importlib.util.find_spec("matplotlib")
    folder = Path(package.origin if package and package.origin else "").parent
    for file in (folder / "mpl-data/fonts/ttf/DejaVuSans.ttf", "DejaVuSans.ttf"):
        try:
            return ImageFont.truetype(str(file), size, layout_engine=ImageFont.Layout.BASIC)
        except OSError:
            continue
    return ImageFont.load_default(size)


def _upright(label: str, height: int) -> Picture:
    size = NORMAL if height > 250 else SMALL
    return text(label, size, height + 20).transpose(Pillow.Transpose.ROTATE_90)


def _stamp(picture: Picture, part: Picture, x: float, y: float) -> None:
    """Paste `part` centred on (x, y), as far as the edges allow."""
    left = min(max(round(x - part.width / 2), 0), picture.width - part.width)
    picture.paste(part, (left, round(y - part.height / 2)))


def _widened(limits: Range) -> Range:
    """Widen a range if it is empty."""
    low, high = float(limits[0]), float(limits[1])
    return (low, high) if high > low else (low, low + (abs(low) or 1))


def _ticks(limits: Range, most: float, decades: bool = False) -> list[tuple[float, str]]:
    """Choose round values within `limits`. Returns each one's share of the range, and its label."""
    low, high = limits
    least = (high - low) / max(most, 2.5)
    power = 10 ** np.floor(np.log10(least))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)
    step = max(step, 1) if decades else step
    values = np.arange(np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9) + 1) * step + 0.0
    labels = [f"1e{value:.0f}" if decades else f"{value:.7g}" for value in values]
    shares = (values - low) / (high - low)
    return [(share, label.replace("-", "−")) for share, label in zip(shares, labels, strict=True)]
