"""Pictures as lists of marks, to be set beside and below each other, and painted by Pillow.

Every run draws a picture, and importing matplotlib would take a third of a short run's time.
`render.py` paints the same marks with matplotlib, for PDF, SVG and a caller's own axes.
"""

import functools
import importlib.util
import io
import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from PIL import Image as Pillow
from PIL import ImageDraw, ImageFont

from mpirecon.figures.colours import Colour
from mpirecon.text import shortened

WHITE, INK, GREY = (255, 255, 255), (28, 28, 28), (160, 160, 160)
SMALL, NORMAL, LARGE = 12, 14, 17  # font sizes
PRINT_ZOOM = 3  # of a PNG for a paper, which gives 300 dots per inch
SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])
_TYPESETTING = threading.Lock()  # the fonts are shared between threads


class Mark(NamedTuple):
    """Something that is drawn within a box, whose `corner` is its upper left one.

    content: uint8 (rows, columns, 3) for pixels, a line of text, or points (N, 2) in the box.
    weight: the size of a font or a dot, a line's width, or an area's opacity.
    """

    kind: Literal["pixels", "text", "upright", "line", "dots", "area"]
    content: Any
    colour: Colour
    weight: float
    size: tuple[int, int]
    corner: tuple[int, int] = (0, 0)


@dataclass
class Picture:
    """Marks on a white ground. Lengths are in pixels, and y runs downwards."""

    width: int
    height: int
    marks: list[Mark] = field(default_factory=list)

    def draw(self, kind: Any, content: Any, colour: Colour = INK, weight: float = 1) -> "Picture":
        self.marks.append(Mark(kind, content, colour, weight, (self.width, self.height)))
        return self

    def put(self, part: "Picture", x: float, y: float, at: Sequence[float] = (0, 0)) -> "Picture":
        """Add `part`, so that the point `at` these shares of its sides comes to lie on (x, y)."""
        x, y = round(x - at[0] * part.width), round(y - at[1] * part.height)
        self.marks += [m._replace(corner=(m.corner[0] + x, m.corner[1] + y)) for m in part.marks]
        return self


def text(content: str, size: int = NORMAL, widest: float = 2000, colour: Colour = INK) -> Picture:
    """Draw one line of text, cut to `widest` pixels."""
    content = shortened(content, 200)
    while len(content) > 1 and _length(content, size) > widest:
        content = shortened(content, len(content) - 1)
    return Picture(int(_length(content, size)) + 2, size + 4).draw("text", content, colour, size)


def upright(content: str, longest: float) -> Picture:
    """Draw a line of text that runs upwards."""
    line = text(content, NORMAL if _length(content, NORMAL) < longest else SMALL, longest)
    return Picture(line.height, line.width).draw("upright", *line.marks[0][1:4])


def block(width: int, height: int, colour: Colour = INK) -> Picture:
    return Picture(width, height).draw("area", SQUARE * (width, height), colour)


def backed(part: Picture, colour: Colour, margin: int = 1) -> Picture:
    """Set a picture on a coloured ground."""
    whole = block(part.width + 2 * margin, part.height + 2 * margin, colour)
    return whole.put(part, margin, margin)


def paragraph(content: str, width: int) -> Picture:
    lines = [""]
    for word in shortened(content, 1000).split():
        if lines[-1] and _length(f"{lines[-1]} {word}", NORMAL) > width - 2:
            lines.append("")
        lines[-1] = f"{lines[-1]} {word}".lstrip()
    return below([Picture(width, 0), *(text(line, NORMAL, width) for line in lines)])


def legend(entries: Iterable[tuple[str, Colour]]) -> Picture:
    keys = [beside([text("■ ", colour=c), text(f"{name}   ", NORMAL, 220)]) for name, c in entries]
    return table([keys[start : start + 5] for start in range(0, len(keys), 5)])


def table(rows: Sequence[Sequence[Picture]], at: Sequence[float] = (0, 0), gap: int = 0) -> Picture:
    """Arrange pictures in rows and columns, each `at` these shares of its cell's sides."""
    sizes = np.zeros((len(rows), max(map(len, rows), default=0), 2), int)
    cells = {(i, j): part for i, row in enumerate(rows) for j, part in enumerate(row)}
    for place, part in cells.items():
        sizes[place] = part.width, part.height
    widths, heights = sizes[..., 0].max(axis=0, initial=0), sizes[..., 1].max(axis=1, initial=0)
    lefts, tops = np.cumsum([gap, *widths + gap]), np.cumsum([gap, *heights + gap])
    whole = Picture(int(lefts[-1]), int(tops[-1]))
    for (i, j), part in cells.items():
        whole.put(part, lefts[j] + at[0] * widths[j], tops[i] + at[1] * heights[i], at)
    return whole


def beside(pictures: Sequence[Picture]) -> Picture:
    """Join pictures side by side, aligned at the top."""
    return table([pictures])


def below(pictures: Sequence[Picture], centred: bool = False, gap: int = 0) -> Picture:
    return table([[part] for part in pictures], (centred / 2, 0), gap)


def painted(picture: Picture, zoom: int = 1) -> Pillow.Image:
    whole = Pillow.new("RGB", (zoom * picture.width, zoom * picture.height), WHITE)
    for mark in picture.marks:
        size = zoom * mark.size[0], zoom * mark.size[1]
        corner = zoom * mark.corner[0], zoom * mark.corner[1]
        if mark.kind == "pixels":
            source = Pillow.fromarray(np.ascontiguousarray(mark.content))
            shrinks = source.width > size[0] or source.height > size[1]
            method = Pillow.Resampling.BOX if shrinks else Pillow.Resampling.NEAREST
            whole.paste(source.resize(size, method), corner)
        else:
            whole.paste(mark.colour, corner, _mask(mark, 2 * zoom).reduce(2))
    return whole


def png(picture: Picture, zoom: int = 1) -> bytes:
    buffer = io.BytesIO()
    painted(picture, zoom).save(buffer, "png", compress_level=3, dpi=(100 * zoom, 100 * zoom))
    return buffer.getvalue()


def encoded(picture: Picture, ending: str) -> bytes:
    """The content of a .png, .pdf or .svg file for a paper."""
    if ending.lower() == ".png":
        return png(picture, PRINT_ZOOM)
    from mpirecon.figures import render

    return render.to_bytes(render.as_figure(picture), ending.lower()[1:])


def _mask(mark: Mark, zoom: int) -> Pillow.Image:
    """Paint a mark in white on black, `zoom` times enlarged, so that shrinking it smooths it."""
    kind, content, _, weight, (width, height), _ = mark
    if kind == "upright":
        lying = _mask(mark._replace(kind="text", size=(height, width)), zoom)
        return lying.transpose(Pillow.Transpose.ROTATE_90)
    mask = Pillow.new("L", (zoom * width, zoom * height))
    pen, weight = ImageDraw.Draw(mask), zoom * weight
    if kind == "text":
        with _TYPESETTING:
            pen.text((0, weight), content, 255, _font(int(weight)), "ls")
    elif kind == "line":
        pen.line((zoom * content).ravel().tolist(), 255, round(weight))
    elif kind == "area":
        pen.polygon((zoom * content).ravel().tolist(), round(255 * mark.weight))
    else:
        for point in (zoom * content).tolist():
            pen.circle(point, weight / 2, 255)
    return mask


def _length(content: str, size: int) -> float:
    """Measure text at a large size, where rounding to pixels no longer changes it."""
    with _TYPESETTING:
        return 1.02 * _font(100).getlength(content) * size / 100


@functools.cache
def _font(size: int) -> ImageFont.FreeTypeFont:
    """The DejaVu Sans that matplotlib ships, since Pillow's own font lacks µ and umlauts."""
    package: Any = importlib.util.find_spec("matplotlib")
    shipped = Path(package.origin).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
    file = shipped if shipped.exists() else shipped.name  # which Pillow seeks among the system's
    return ImageFont.truetype(str(file), size, layout_engine=ImageFont.Layout.BASIC)
